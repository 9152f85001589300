//! Whether a mount has any disk left to wait for.

use std::sync::Arc;

use super::survey::{Survey, identify};
use crate::disk::Drive;

/// Whether `drives` hold every active member of their pool. Writes nothing.
pub fn is_complete(drives: &[Arc<Drive>]) -> bool {
    let Ok(id) = identify(drives) else {
        return false;
    };
    let survey = Survey::take(drives, id, false);
    let found = |disk| survey.sighting_of(disk).is_some();
    survey
        .winner()
        .is_some_and(|winner| winner.head.roster.active().all(|member| found(member.disk)))
}
