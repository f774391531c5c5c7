//! Finding the part of a range that a damaged brick cannot list, so that a rebuild can use the rest.

use crate::actors::beacon::RequestError;
use crate::actors::replica::{BrickError, Replica};
use crate::protocol::Position;
use crate::protocol::upkeep::Detail;

/// The positions from some start through this one.
pub enum Span {
    Readable(Position),
    Unreadable(Position),
}

/// The longest span from `from` on, and up to `last`, that `source` either can list or cannot.
pub async fn first_span(
    source: &Replica,
    from: Position,
    last: Position,
) -> Result<Span, BrickError> {
    if can_list(source, from, last).await? {
        Ok(Span::Readable(last))
    } else if can_list(source, from, from).await? {
        Ok(Span::Readable(
            last_where(from, last, async |to| can_list(source, from, to).await).await?,
        ))
    } else {
        Ok(Span::Unreadable(
            last_where(from, last, async |at| Ok(!can_list(source, at, at).await?)).await?,
        ))
    }
}

async fn can_list(source: &Replica, from: Position, through: Position) -> Result<bool, BrickError> {
    match source.survey(from, through, Detail::Digest).await {
        Err(BrickError { cause: RequestError::Failed(_), .. }) => Ok(false),
        listed => listed.map(|_| true),
    }
}

/// The end of the run of positions, beginning at `found`, for which `holds`. The steps double and
/// then halve, so the search stays close to `found`.
async fn last_where(
    mut found: Position,
    last: Position,
    holds: impl AsyncFn(Position) -> Result<bool, BrickError>,
) -> Result<Position, BrickError> {
    let (mut step, mut is_growing) = (1u64, true);
    while step > 0 && found < last {
        let tried = found.saturating_add(step).min(last);
        match holds(tried).await? {
            true => found = tried,
            false => is_growing = false,
        }
        step = if is_growing { step.saturating_mul(2) } else { step / 2 };
    }
    Ok(found)
}
