//! The setting `compression`: what it asks of a stripe, and the walk that applies it to old data.

use super::file_layout::FileLayout;
use super::inherited::{self, Inherited, Known};
use super::span::Span;
use super::tables::{Table, tables};
use super::transaction::{Transaction, View};
use super::{extents, shares, stripes};
use crate::error::Result;
use crate::format::arranging::{Recompression, WalkMark};
use crate::format::frames::{COMPRESSION_XATTR, Compression, Frames};
use crate::ids::{Dated, Ino, StripeId};
use crate::stripe::Wishes;

tables! {
    46 Progress: () => Recompression;
    /// Directories whose files are still to be looked at.
    47 Unwalked: Ino => WalkMark;
}

impl Inherited for Compression {
    const SETTING: &str = "compression";
    const XATTR: &[u8] = COMPRESSION_XATTR;
    const ALL: &[Self] = &Compression::ALL;
    const REACHES_STRAYS: bool = true;

    fn name(self) -> &'static str {
        ["off", "lz4", "zstd"][self as usize]
    }
}

/// Without a `method`, it has that of the directory above.
pub fn set(txn: &mut Transaction, dir: Ino, method: Option<Compression>) -> Result<()> {
    inherited::put(txn, dir, method);
    if method.is_some_and(|it| it != Compression::Off) && !txn.geometry().compresses() {
        let View { rows, geometry, .. } = &mut txn.view;
        *geometry = geometry.with_compression(rows)?.into();
    }
    Ok(())
}

/// What the settings ask of files, in one view.
#[derive(Default)]
pub struct Methods(Known<Compression>, Known<FileLayout>);

impl Methods {
    /// `None` for a file that is to be whole, and so stays plain.
    pub fn of(&mut self, view: &View, ino: Ino) -> Result<Option<Compression>> {
        let is_striped = self.1.of(view, ino)? == FileLayout::Striped;
        is_striped.then(|| self.0.of(view, ino)).transpose()
    }
}

/// For a stripe that is about to be sealed.
pub fn wishes(view: &View, id: StripeId) -> Result<Wishes> {
    let (mut methods, mut wishes) = (Methods::default(), Wishes::new());
    if view.geometry().compresses() {
        for span in extents::spans_in(view, id, usize::MAX)? {
            let file = file_of(view, &span)?;
            wishes.push((
                span.in_stripe().start,
                methods.of(view, file)?.unwrap_or_default(),
            ));
        }
    }
    wishes.sort_unstable_by_key(|it| it.0);
    Ok(wishes)
}

/// The file whose setting holds for a span. For a share, that is the first one that points to it.
fn file_of(view: &View, span: &Span) -> Result<Ino> {
    let user = match shares::of_file(span.ino) {
        Some(share) => extents::spans_in(view, share, 1)?.pop(),
        None => None,
    };
    Ok(Dated::split(user.unwrap_or(*span).ino).0)
}

/// The [weight](Frames::weight) of all that points into a stripe.
pub fn live_weight(view: &View, id: StripeId, frames: &Frames) -> Result<u32> {
    let spans = extents::spans_in(view, id, usize::MAX)?.into_iter();
    Ok(spans.map(|it| frames.weight(it.in_stripe())).sum::<usize>() as u32)
}

/// What `spans` take as they are stored.
pub fn weight(view: &View, spans: &[Span]) -> Result<usize> {
    let mut sum = 0;
    for spans in spans.chunk_by(|a, b| a.extent.stripe == b.extent.stripe) {
        let placement = stripes::placement(view, spans[0].extent.stripe)?;
        let weigh =
            |span: &Span| (placement.as_ref()).map_or(span.len(), |it| it.weight(span.in_stripe()));
        sum += spans.iter().map(weigh).sum::<usize>();
    }
    Ok(sum)
}

/// The parts of a sealed span, each with the method that it was stored with.
pub fn parts(view: &View, span: Span) -> Result<Vec<(Span, Compression)>> {
    let placement = stripes::placement(view, span.extent.stripe)?;
    let Some(compressed) = placement.and_then(|it| it.compressed) else {
        return Ok(vec![(span, Compression::Off)]);
    };
    let (mut parts, whole) = (Vec::<(Span, _)>::new(), span.in_stripe());
    for frame in compressed.frames.over(whole.clone()) {
        let joined = parts.pop_if(|it| it.1 == frame.method).map(|it| it.0.start);
        let start = joined
            .or(parts.last().map(|it| it.0.end()))
            .unwrap_or(span.start);
        let end = span.start + frame.data.end.min(whole.end).saturating_sub(whole.start) as u64;
        parts.extend(span.clip(start..end).map(|it| (it, frame.method)));
    }
    Ok(parts)
}

/// `None` unless a walk is under way.
pub fn progress(view: &View) -> Result<Option<Recompression>> {
    Progress::get(view, &())
}

/// Has the files below `dir` looked at, of which so much is `foreseen`.
pub fn start_walk(txn: &mut Transaction, dir: Ino, foreseen: Recompression) -> Result<()> {
    let so_far = progress(txn)?.unwrap_or_default();
    let both = Recompression {
        done_bytes: so_far.done_bytes,
        left_bytes: so_far.left_bytes.max(foreseen.left_bytes),
        growth_bytes: so_far.growth_bytes.max(foreseen.growth_bytes),
    };
    Progress::put(txn, &(), &both);
    Unwalked::put(txn, &dir, &WalkMark::default());
    Ok(())
}

pub fn unwalked(view: &View, limit: usize) -> Result<Vec<(Ino, WalkMark)>> {
    Unwalked::scan(view, 0..=Ino::MAX, limit)
}

/// Notes how far directories have got, with `None` for the end of one, and the bytes that have moved and grown.
pub fn advance_walk(
    txn: &mut Transaction,
    dirs: impl Iterator<Item = (Ino, Option<WalkMark>)>,
    (moved, grown): (u64, u64),
) -> Result<()> {
    for (dir, mark) in dirs {
        match mark {
            Some(mark) => Unwalked::put(txn, &dir, &mark),
            None => Unwalked::remove(txn, &dir),
        }
    }
    let goes_on = !unwalked(txn, 1)?.is_empty();
    match progress(txn)?.filter(|_| goes_on) {
        Some(it) => {
            let next = Recompression {
                done_bytes: it.done_bytes.saturating_add(moved),
                left_bytes: it.left_bytes.saturating_sub(moved),
                growth_bytes: it.growth_bytes.saturating_sub(grown),
            };
            Progress::put(txn, &(), &next);
        }
        None => Progress::remove(txn, &()),
    }
    Ok(())
}

pub fn cancel_walk(txn: &mut Transaction) -> Result<()> {
    let all = unwalked(txn, usize::MAX)?.into_iter();
    advance_walk(txn, all.map(|it| (it.0, None)), (0, 0))
}
