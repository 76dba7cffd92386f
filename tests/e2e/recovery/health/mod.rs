//! Recovery: health.
