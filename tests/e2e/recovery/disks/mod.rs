//! Recovery: disks.
