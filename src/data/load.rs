//! Which extents go into one new stripe, and in which order.
//!
//! A stripe may be of any length, so it ends between two files rather than within one.

use std::collections::BTreeMap;

use crate::catalog::Span;

/// The extents that have been chosen so far, source by source.
pub struct Load {
    spans: Vec<Span>,
    capacity: usize,
    room: usize,
    /// Room is so short that a full stripe matters more than a whole extent.
    is_packed: bool,
}

/// Each file's spans together and ascending, and the files in the order in which they lie.
pub fn put_in_order(spans: &mut [Span]) {
    let mut first = BTreeMap::new();
    for Span { ino, extent, .. } in spans.iter() {
        let place = (extent.stripe, extent.at);
        let earliest = first.entry(*ino).or_insert(place);
        *earliest = place.min(*earliest);
    }
    spans.sort_by_cached_key(|span| (first[&span.ino], span.ino, span.start));
}

impl Load {
    pub fn new(capacity: usize, is_packed: bool) -> Load {
        Load {
            spans: Vec::new(),
            capacity,
            room: capacity,
            is_packed,
        }
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    pub fn into_spans(self) -> Vec<Span> {
        self.spans
    }

    fn push(&mut self, span: Span) {
        self.room -= span.len();
        self.spans.push(span);
    }

    /// Takes what it can of one source's spans. Returns whether it could take more.
    pub fn add(&mut self, mut source: Vec<Span>) -> bool {
        put_in_order(&mut source);
        for file in source.chunk_by(|a, b| a.ino == b.ino) {
            let len: usize = file.iter().map(Span::len).sum();
            if len > self.room {
                let is_begun = self.spans.iter().any(|span| span.ino == file[0].ino);
                if self.is_packed || is_begun || len > self.capacity {
                    self.add_part(file);
                }
                return false;
            }
            file.iter().for_each(|span| self.push(*span));
        }
        self.room > 0
    }

    /// An extent is cut only if it has to be, or if its first part joins another.
    fn add_part(&mut self, file: &[Span]) {
        for span in file {
            if span.len() <= self.room {
                self.push(*span);
                continue;
            }
            let joins = |other: &Span| (other.ino, other.end()) == (span.ino, span.start);
            if self.is_packed || span.len() > self.capacity || self.spans.iter().any(joins) {
                self.spans
                    .extend(span.clip(0..span.start + self.room as u64));
            }
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::rows::Extent;
    use crate::ids::StripeId;

    /// A file, an offset in it, and a length.
    type Part = (u64, u64, u32);

    /// What a stripe of 100 bytes takes of sources that hold these parts end to end.
    fn taken(sources: &[&[Part]], is_packed: bool) -> Vec<Part> {
        let mut load = Load::new(100, is_packed);
        (0..).zip(sources).all(|(stripe, parts)| {
            let spans = parts.iter().scan(0, |end, &(ino, start, len)| {
                let (stripe, at) = (StripeId(stripe), std::mem::replace(end, *end + len));
                Some(Span {
                    ino,
                    start,
                    extent: Extent {
                        stripe,
                        at,
                        len,
                        birth: 0,
                    },
                })
            });
            load.add(spans.collect())
        });
        let mut spans = load.into_spans();
        put_in_order(&mut spans);
        Vec::from_iter(spans.iter().map(|it| (it.ino, it.start, it.extent.len)))
    }

    #[test]
    fn a_stripe_ends_between_files() {
        let sources: [&[Part]; 2] = [&[(9, 0, 60)], &[(5, 0, 30), (3, 0, 5), (3, 50, 20)]];
        assert_eq!(taken(&sources, false), [(9, 0, 60), (5, 0, 30)]);
        assert_eq!(
            taken(&sources, true),
            [(9, 0, 60), (5, 0, 30), (3, 0, 5), (3, 50, 5)]
        );
    }

    #[test]
    fn an_extent_is_cut_only_where_that_makes_no_more_of_them_or_cannot_be_helped() {
        assert_eq!(
            taken(&[&[(2, 0, 60)], &[(2, 60, 60)]], false),
            [(2, 0, 60), (2, 60, 40)]
        );
        assert_eq!(taken(&[&[(2, 0, 60)], &[(2, 70, 60)]], false), [(2, 0, 60)]);
        assert_eq!(
            taken(&[&[(2, 0, 10), (3, 0, 150)]], false),
            [(2, 0, 10), (3, 0, 90)]
        );
    }

    #[test]
    fn the_parts_of_a_file_come_together() {
        let found = taken(
            &[&[(7, 10, 10), (4, 0, 10)], &[(6, 0, 10), (7, 0, 10)]],
            false,
        );
        assert_eq!(found, [(7, 0, 10), (7, 10, 10), (4, 0, 10), (6, 0, 10)]);
    }
}
