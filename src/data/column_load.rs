//! Which extents go into each column of one new stripe.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::catalog::Span;
use crate::ids::{MemberId, StripeId};

pub struct Column {
    pub member: MemberId,
    pub spans: Vec<Span>,
    pub used: usize,
    capacity: usize,
}

pub struct ColumnLoad {
    columns: Vec<Column>,
    /// Of all n blocks.
    members: Vec<MemberId>,
    most_spans: usize,
    /// The ranges of stripes that it has, by their ends. Clones and donors offer some twice.
    taken: BTreeMap<(StripeId, usize), usize>,
}

impl ColumnLoad {
    /// The first `members` get a column of each of these `capacities`.
    pub fn new(members: Vec<MemberId>, capacities: &[usize], most_spans: usize) -> ColumnLoad {
        let column = |(&member, &capacity)| Column {
            member,
            spans: Vec::new(),
            used: 0,
            capacity,
        };
        ColumnLoad {
            columns: members.iter().zip(capacities).map(column).collect(),
            members,
            most_spans: most_spans / capacities.len(),
            taken: BTreeMap::new(),
        }
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    pub fn members(&self) -> &[MemberId] {
        &self.members
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().map(|it| it.used).sum()
    }

    pub fn room(&self, member: MemberId) -> usize {
        let open = |it: &&Column| it.member == member && it.spans.len() < self.most_spans;
        self.columns
            .iter()
            .find(open)
            .map_or(0, |it| it.capacity - it.used)
    }

    /// The bytes that it takes from each stripe.
    pub fn sources(&self) -> BTreeMap<StripeId, usize> {
        let mut sources = BTreeMap::new();
        for (&(id, end), start) in &self.taken {
            *sources.entry(id).or_default() += end - start;
        }
        sources
    }

    /// The first part of `range` that it lacks.
    fn first_gap(&self, id: StripeId, mut range: Range<usize>) -> Option<Range<usize>> {
        for (&(_, end), &start) in self.taken.range((id, range.start + 1)..=(id, usize::MAX)) {
            if start > range.start || range.is_empty() {
                range.end = range.end.min(start);
                break;
            }
            range.start = end;
        }
        (!range.is_empty()).then_some(range)
    }

    /// Adds as much of `span` to a member's column as leaves `kept` bytes of that free. Returns
    /// the length of the beginning of `span` that it then has.
    pub fn add(&mut self, member: MemberId, span: Span, kept: usize) -> usize {
        let (id, whole) = (span.extent.stripe, span.in_stripe());
        let mut done = whole.start;
        while let Some(gap) = self.first_gap(id, done..whole.end) {
            let (len, start) = (
                gap.len().min(self.room(member).saturating_sub(kept)),
                span.start + (gap.start - whole.start) as u64,
            );
            let column = self.columns.iter_mut().find(|it| it.member == member);
            let Some((column, part)) = column.zip(span.clip(start..start + len as u64)) else {
                return gap.start - whole.start;
            };
            column.spans.push(part);
            column.used += len;
            done = gap.start + len;
            self.taken.insert((id, done), gap.start);
        }
        span.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::rows::Extent;

    #[test]
    fn no_byte_is_taken_twice_and_no_column_overflows() {
        let span = |range: Range<u32>| Span {
            ino: 2,
            start: range.start.into(),
            extent: Extent {
                stripe: StripeId(1),
                at: range.start,
                len: range.end - range.start,
                birth: 0,
            },
        };
        let mut load = ColumnLoad::new(vec![5, 6, 7], &[100, 50], 100);
        assert_eq!(load.add(6, span(20..40), 0), 20);
        assert_eq!(load.add(5, span(0..200), 30), 90);
        assert_eq!(load.columns()[0].spans, [span(0..20), span(40..90)]);
        assert_eq!(load.add(7, span(80..100), 0), 10, "it has no column");
        assert_eq!(load.add(6, span(0..200), 0), 120);
        assert_eq!((load.room(5), load.room(6)), (30, 0));
        assert_eq!(load.sources(), [(StripeId(1), 120)].into());
    }
}
