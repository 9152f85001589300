//! Erasure codes that repair a lost block from a fraction of the others.
//!
//! A *stripe* is k data blocks and r parity blocks, any k of which give the data back. Each block
//! is α equal, contiguous *sub-blocks*. A block is repaired by a *newcomer*, with data from some
//! survivors, its *helpers*. Nothing here does I/O or needs a mount.
//!
//! A [`CodeRequest`] becomes a [`CodeSpec`], which you store, and that makes a [`Code`]. Then:
//!
//! - [`Code::encode`] and [`Code::decode`] work on whole stripes, and allocate their results.
//! - [`Code::encoder`] and [`Code::plan`] give a [`Plan`], which reads as little as it can and runs
//!   on any range of the sub-blocks, in your buffers. This is the fast way, and suits local disks.
//! - [`Code::repair`] gives a [`Repair`], which transfers as little as it can, in separate steps
//!   for helpers and newcomers. This suits blocks on different machines.
//!
//! The codes replace blocks known to be missing. They do not detect damage: keep checksums.
//!
//! ```
//! use regenfs::code::{Code, CodeRequest, CodeSpec};
//!
//! let code = Code::new(&CodeSpec::choose(&CodeRequest::new(4, 2))?)?;
//! assert_eq!(code.spec().to_string(), "clay 4+2");
//! assert_eq!(code.repair_reads(0), 2.5); // Reed-Solomon reads 4 blocks.
//!
//! let mut data = b"any four of the six blocks are enough".to_vec();
//! data.resize(data.len().next_multiple_of(code.data_sub_blocks()), 0);
//! let blocks = code.encode(&data)?;
//!
//! let mut survivors: Vec<Option<&[u8]>> = blocks.iter().map(|b| Some(&b[..])).collect();
//! (survivors[0], survivors[3]) = (None, None);
//! assert_eq!(code.decode(&survivors)?, data);
//! # Ok::<(), regenfs::code::CodeError>(())
//! ```

mod assignment;
mod cache;
mod choose;
mod circuit;
mod construction;
pub(crate) mod disk_time;
mod engine;
mod error;
mod kind;
#[doc(hidden)]
pub mod model;
mod plan;
mod planner;
mod repair;
mod schedule;
mod shape;
mod spec;
pub(crate) mod survey;

pub use assignment::Assignment;
pub use choose::CodeRequest;
pub use engine::Code;
pub use error::CodeError;
pub use kind::CodeKind;
pub use plan::Plan;
pub use repair::{Message, Repair};
pub use spec::CodeSpec;
