//! The families of codes, and their names on the command line.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::CodeError;

/// A family of codes. Any k blocks of any of them give the data back.
// A variant's position is its tag on disk: append, never reorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CodeKind {
    /// `rs`: Reed-Solomon. Any k and r; a repair reads k blocks.
    Rs,
    /// `pm-rbt`: product-matrix with reconstruct-by-transfer. Needs r ≥ k − 1; a data block is
    /// repaired from one sub-block of each of d helpers.
    PmRbt,
    /// `pm-msr`: plain product-matrix. Transfers as little as `pm-rbt`, but reads whole blocks.
    PmMsr,
    /// `clay`: any block is repaired from 1/r of each of the others.
    Clay,
    /// `butterfly`: two parities and XOR only. A repair transfers half of each other block.
    Butterfly,
    /// `beehive`: t blocks are repaired together. It holds slightly less than k blocks of data.
    Beehive,
    /// `beehive-mds`: Beehive with a full k blocks of data, for slightly more transfer.
    BeehiveMds,
}

impl CodeKind {
    pub(crate) const ALL: [Self; 7] = [
        Self::Rs,
        Self::PmRbt,
        Self::PmMsr,
        Self::Clay,
        Self::Butterfly,
        Self::Beehive,
        Self::BeehiveMds,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rs => "rs",
            Self::PmRbt => "pm-rbt",
            Self::PmMsr => "pm-msr",
            Self::Clay => "clay",
            Self::Butterfly => "butterfly",
            Self::Beehive => "beehive",
            Self::BeehiveMds => "beehive-mds",
        }
    }

    /// Whether the number of helpers, d, is a parameter.
    pub(super) fn has_helpers(self) -> bool {
        matches!(self, Self::PmRbt | Self::PmMsr) || self.has_newcomers()
    }

    /// Whether the number of blocks repaired together, t, is a parameter.
    pub(super) fn has_newcomers(self) -> bool {
        matches!(self, Self::Beehive | Self::BeehiveMds)
    }
}

impl fmt::Display for CodeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for CodeKind {
    type Err = CodeError;

    fn from_str(name: &str) -> Result<Self, CodeError> {
        let known = Self::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            CodeError::InvalidArgument(format!("unknown code '{name}'; the codes are {names}"))
        })
    }
}
