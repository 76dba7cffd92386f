//! Recovery: addresses.
