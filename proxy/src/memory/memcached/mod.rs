//! The Memcached commands of a memory pool, answered as memcached 1.6.18 answers them.

mod classic;
mod meta;
mod writes;

use std::time::Duration;

use cacheway_protocol::{Expiry, Incoming, Operands, Operation, Request, Verb};

use super::Memory;
use super::items::NEVER;
use super::pipe::Pipe;

const END: &[u8] = b"END\r\n";

pub(super) async fn serve(memory: &Memory, mut pipe: Pipe) -> Option<()> {
    loop {
        match pipe.next().await? {
            Incoming::Keyed(request) if request.is_part() => {
                classic::retrieve(memory, &request, &mut pipe);
                pipe.put(END);
            }
            Incoming::Split(parts) => {
                for (part, _) in parts {
                    classic::retrieve(memory, &part, &mut pipe);
                    pipe.make_room().await?;
                }
                pipe.put(END);
            }
            Incoming::Keyed(request) | Incoming::Session(request) => {
                if let Err(error) = answer(memory, &request, &mut pipe) {
                    pipe.put(error.as_bytes());
                    pipe.put(b"\r\n");
                }
            }
            Incoming::Answered(reply) => pipe.put(reply.bytes()),
            Incoming::Oversized { .. } | Incoming::Close { .. } => return None,
        }
    }
}

/// An error line, without its end. Nothing else has been written for the request.
type Refusal = &'static str;

fn answer(memory: &Memory, request: &Request, out: &mut Pipe) -> Result<(), Refusal> {
    use Operation::{MetaCounter, MetaDebug, MetaDelete, MetaGet, MetaSet};
    match (request.verb(), request.operation()) {
        (Some(Verb::Version), _) => out.put(b"VERSION memory\r\n"),
        (Some(Verb::FlushAll), _) => {
            let mut items = memory.lock_all();
            let time = expiry_time(request.operands().word(0), items.now);
            items.flush_at(if time == NEVER { items.now } else { time });
            out.put(b"OK\r\n");
        }
        (_, Some(MetaGet | MetaSet | MetaDelete | MetaCounter | MetaDebug)) => {
            meta::answer(memory, request, out)?
        }
        _ => classic::answer(memory, request, out)?,
    }
    Ok(())
}

fn expiry_time(word: &[u8], now: i64) -> i64 {
    match Operands::expiry(word, Duration::from_millis(now as u64)) {
        Some(Expiry::Never) => NEVER,
        Some(Expiry::After(time)) => now + time.as_millis() as i64,
        None => now,
    }
}
