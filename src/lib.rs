//! regenfs pools disks into one filesystem that survives the loss of any r of them.
