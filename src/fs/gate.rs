//! Whether programs may change the files.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard};

use crate::error::{Error, Result, Waiting};
use crate::reasons::ReadOnly;

/// Every change passes through it, so none is under way once it has been shut.
#[derive(Default)]
pub(super) struct Gate(RwLock<Option<ReadOnly>>);

/// Keeps the gate from shutting.
pub(super) type Pass<'a> = RwLockReadGuard<'a, Option<ReadOnly>>;

/// Until this is dropped, only its holder changes the files.
pub struct Exclusive {
    gate: Arc<Gate>,
    reason: ReadOnly,
}

impl Gate {
    pub fn enter(&self, waiting: Waiting, holder: Option<&Exclusive>) -> Result<Pass<'_>> {
        let pass = match waiting {
            Waiting::Allowed => self.0.read(),
            Waiting::Forbidden => self.0.try_read().ok_or(Error::WouldWait)?,
        };
        match &*pass {
            Some(reason) if holder.is_none_or(|it| it.reason != *reason) => {
                Err(Error::ReadOnly(reason.clone()))
            }
            _ => Ok(pass),
        }
    }

    pub fn shut(self: &Arc<Self>, reason: ReadOnly) -> Result<Exclusive> {
        let mut state = self.0.write();
        if let Some(other) = &*state {
            return Err(Error::ReadOnly(other.clone()));
        }
        *state = Some(reason.clone());
        Ok(Exclusive {
            gate: self.clone(),
            reason,
        })
    }

    /// For good.
    pub fn close(&self) {
        *self.0.write() = Some(ReadOnly::Unmounting);
    }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        self.gate.0.write().take_if(|reason| *reason == self.reason);
    }
}
