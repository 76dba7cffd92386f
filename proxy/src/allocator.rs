//! Making the binary's allocator give unused memory back.

use std::time::Duration;

/// mimalloc returns unused memory only while it frees a large block, which an idle process never
/// does. The block isn't touched, so it costs nothing.
pub async fn keep_returning_memory() {
    loop {
        tokio::time::sleep(Duration::from_millis(1100)).await;
        drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
    }
}
