//! A deterministic simulation of proxies, their network and their servers.

pub mod servers;
