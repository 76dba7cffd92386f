//! The programs that Cacheway is put in front of, or compared with.

mod real;
mod scripted;
mod twemproxy;

pub use real::{Release, Server};
pub use scripted::{Action, ScriptedServer};
pub use twemproxy::Twemproxy;
