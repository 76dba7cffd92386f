//! Holds the model servers to a real memcached and a real redis-server.

mod forms;
mod generations;
mod memcached;
mod pair;
mod redis;
mod scans;
mod switches;
