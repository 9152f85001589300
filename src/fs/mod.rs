//! POSIX semantics on top of a pool, in plain Rust types.
//!
//! The kernel checks permissions and serialises what POSIX wants serialised. [`Fs`] admits each
//! request, and the other modules say what it does to the tables.

mod acl;
mod attributes;
mod caller;
mod filesystem;
mod flags;
mod holes;
mod listing;
mod namespace;
mod orphans;
mod references;
mod rename;
mod stat;
mod trimming;
mod xattr;

pub use attributes::AttrChanges;
pub use caller::Caller;
pub use filesystem::{Allocate, DiskFree, Fs};
pub use flags::PROTECTED;
pub use holes::Seek;
pub use namespace::Node;
pub use rename::Rename;
pub use stat::Attr;
pub use xattr::SetXattr;
