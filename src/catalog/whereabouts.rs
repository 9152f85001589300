//! Which of a file's bytes lie in whose [columns](super::columns), and which are striped.

use std::collections::BTreeMap;
use std::ops::Range;

use super::columns::split;
use super::span::Span;
use super::tables::{Stripes, Table};
use super::transaction::View;
use super::visible;
use crate::error::Result;
use crate::ids::{Ino, MemberId};

const BATCH: usize = 1024;

/// Sealed bytes of a live file.
pub struct Piece {
    /// In the file.
    pub offset: u64,
    /// The member whose column holds them.
    pub member: Option<MemberId>,
    /// It belongs to the file, or to a share.
    pub span: Span,
}

/// The pieces of up to `limit` extents in `range` of a file, and where to go on if there may be more.
pub fn pieces(
    view: &View,
    ino: Ino,
    range: Range<u64>,
    limit: usize,
) -> Result<(Vec<Piece>, Option<u64>)> {
    let (stored, mut pieces) = (visible::stored(view, ino, range, limit)?, Vec::new());
    let next = (stored.get(limit - 1)).map(|(offset, span)| offset + span.len() as u64);
    for (offset, whole) in stored {
        if let Some(placement) =
            Stripes::get(view, &whole.extent.stripe)?.and_then(|it| it.placement)
        {
            pieces.extend(split(&placement, whole).map(|(member, span)| Piece {
                offset: offset + (span.start - whole.start),
                member,
                span,
            }));
        }
    }
    Ok((pieces, next))
}

/// Where the sealed bytes of a live file lie.
#[derive(Default)]
pub struct Whereabouts {
    pub striped: u64,
    pub in_columns: BTreeMap<MemberId, u64>,
    pub pieces: usize,
}

impl Whereabouts {
    pub fn of(view: &View, ino: Ino) -> Result<Whereabouts> {
        let (mut all, mut next) = (Whereabouts::default(), Some(0));
        while let Some(start) = next {
            let found;
            (found, next) = pieces(view, ino, start..u64::MAX, BATCH)?;
            all.pieces += found.len();
            for Piece { member, span, .. } in found {
                *member.map_or(&mut all.striped, |it| all.in_columns.entry(it).or_default()) +=
                    span.len() as u64;
            }
        }
        Ok(all)
    }

    pub fn bytes(&self) -> u64 {
        self.striped + self.in_columns.values().sum::<u64>()
    }
}
