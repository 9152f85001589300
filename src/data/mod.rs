//! The bytes of files, from a write to their block files and back.

pub mod capacity;
mod cleaner;
mod column_load;
mod disk_sets;
mod encoded;
mod extent_cache;
mod file_map;
mod gatherer;
pub mod groups;
mod in_flight;
mod lanes;
mod load;
mod loans;
mod mover;
mod packer;
mod parts;
mod prefetcher;
mod reader;
mod reclaimer;
pub mod rooms;
mod sealer;
mod space;
mod trail;
mod unsealed;
mod write_buffer;
mod writer;

pub use cleaner::Urgency;
pub use disk_sets::DiskSets;
pub use file_map::FileMap;
pub use loans::Loan;
pub use mover::{Copied, Purpose};
pub use packer::{Packing, Remainder, run_errands, save_remainders};
pub use parts::Data;
pub use reader::BlockRange;
pub use reclaimer::BlockLock;
pub use rooms::{RESERVED_STRIPES, Room, Rooms};

#[cfg(test)]
pub use unsealed::Phase;
pub use writer::Obstacle;
