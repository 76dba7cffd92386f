//! End-to-end tests. They share one binary, so that it is linked once and they run side by side.
#![cfg(test)]

/// Turns functions that take a `Protocol` into one test for each protocol.
macro_rules! for_both_protocols {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn memcached() {
                super::$test(cacheway_tests::Protocol::Memcached);
            }

            #[test]
            fn redis() {
                super::$test(cacheway_tests::Protocol::Redis);
            }
        }
    )+};
}

mod batching;
mod changes;
mod check;
mod client_libraries;
mod comparison;
mod config_tools;
mod consistency;
mod documented_configs;
mod example_configs;
mod failures;
mod faults;
mod handoff;
mod harness;
mod hot_keys;
mod import;
mod invalidation;
mod lab;
mod lifecycle;
mod limits;
mod memcached;
mod memory;
mod metrics;
mod operations;
mod own_requests;
mod placement;
mod recovery;
mod redis;
mod reload;
mod routes;
mod security;
mod servers;
mod sharding;
mod sockets;
mod support;
mod wrong_protocol;
