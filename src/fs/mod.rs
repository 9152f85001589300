//! POSIX semantics on top of a pool, in plain Rust types.
//!
//! The kernel checks permissions and serialises what POSIX wants serialised. [`Fs`] admits each
//! request, and the other modules say what it does to the tables.

mod acl;
mod attributes;
mod browse;
mod caller;
mod copying;
mod filesystem;
mod flags;
mod gate;
mod holes;
mod listing;
mod namespace;
mod orphans;
mod references;
mod rename;
mod replay;
mod stat;
mod transitions;
mod trimming;
mod xattr;

pub use attributes::AttrChanges;
pub use browse::{SNAPSHOTS_PATH, SNAPSHOTS_TOP, is_volatile, is_volatile_name};
pub use caller::Caller;
pub use filesystem::{Allocate, DiskFree, Fs};
pub use flags::{PROTECTED, is_of_the_file};
pub use gate::Exclusive;
pub use holes::Seek;
pub use namespace::{Node, is_valid_name};
pub use rename::Rename;
pub use stat::Attr;
pub use xattr::SetXattr;
