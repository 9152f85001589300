//! MDS Beehive: the [Beehive](super::beehive) code with no space wasted.
//!
//! The tails hold data in all k blocks. That is one more unknown for each newcomer, which takes
//! the symbol of one helper: the heads come from the product-matrix code with d − 1 helpers, and
//! are one sub-block shorter. The repair is the same, so as many sub-blocks move, but larger ones.

use super::beehive::Beehive;
use crate::code::shape::Shape;

pub(super) fn new(shape: Shape) -> Beehive {
    Beehive::new(shape, shape.d - 1, shape.k)
}
