//! The config model and its checks, key placement, and the routes.
//!
//! [`config::load`] turns a file into a [`tree::Tree`]. Workers send requests through the tree with
//! a [`tree::Router`], which reaches servers and time only through the [`tree::Host`] trait.
//!
//! This crate is a part of the `cacheway` binary, not a library with a stable interface.

pub mod config;
pub mod consistency;
pub mod handoff;
pub mod import;
mod placement;
mod routes;
mod settings;
pub mod store;
pub mod tree;
mod yaml;

pub use routes::without_routing_prefix;
