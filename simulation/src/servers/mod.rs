//! Models of memcached and Redis.
