//! Limits are bounds: clients can't take the memory or the descriptors that others need.

mod buffers;
#[cfg(target_os = "linux")]
mod descriptors;
