//! CASGC, the paper's Figure 2: the server of CAS, with garbage collection. Its clients are CAS's.

use super::{Register, Request, ServeResult, Served, cas};

pub(super) fn serve<E: Clone>(
    delta: usize,
    register: &mut Register<E>,
    request: Request<E>,
) -> ServeResult<E> {
    if let Request::Trim { tag } = request {
        return Ok(Served::ack(register.is_finalized(tag) && register.collect_below(tag)));
    }
    let served = match request {
        Request::Overwrite { tag, element, after } => {
            let has_finalized = register.finalize(after);
            let Served { changed, gossip, .. } = cas::serve(register, Request::PreWrite { tag, element })?;
            Served { reply: register.tags(), changed: changed || has_finalized, gossip }
        }
        request => cas::serve(register, request)?,
    };
    if served.changed {
        collect_garbage(delta, register);
    }
    Ok(served)
}

/// Keeps the δ+1 highest finalized tags, and whatever is pre-written above the lowest of them.
pub(super) fn collect_garbage<E>(delta: usize, register: &mut Register<E>) -> bool {
    let lowest_kept = register.finalized_tags().nth(delta);
    lowest_kept.is_some_and(|tag| register.collect_below(tag))
}
