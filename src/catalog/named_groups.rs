//! The slots that the user says fail together, as in `left:0+1+2,right:3+4+5`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::ids::Members;
use crate::text;

/// No slot is in two groups.
#[derive(Default)]
pub struct NamedGroups(BTreeMap<String, BTreeSet<u8>>);

impl NamedGroups {
    pub(super) fn parse(typed: &str) -> Option<NamedGroups> {
        let (mut groups, mut taken) = (BTreeMap::new(), BTreeSet::new());
        for group in typed.split(',').filter(|_| typed != "none") {
            let (name, slots) = group.split_once(':').filter(|it| text::is_name(it.0))?;
            let mut claim = |slot: &str| {
                slot.parse()
                    .ok()
                    .filter(|&it| it < 2 * Members::LIMIT && taken.insert(it))
            };
            let slots = slots.split('+').map(&mut claim).collect::<Option<_>>()?;
            groups
                .insert(name.to_owned(), slots)
                .is_none()
                .then_some(())?;
        }
        Some(NamedGroups(groups))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &BTreeSet<u8>)> {
        self.0.iter()
    }
}

impl fmt::Display for NamedGroups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = |(name, slots): (_, &BTreeSet<u8>)| {
            format!(
                "{name}:{}",
                Vec::from_iter(slots.iter().map(u8::to_string)).join("+")
            )
        };
        match self.0.is_empty() {
            true => f.write_str("none"),
            false => f.write_str(&Vec::from_iter(self.iter().map(group)).join(",")),
        }
    }
}
