//! Recovery: limits.
