//! The parts of this folder, put together for one mount.

use std::sync::Arc;

use super::cleaner::Cleaner;
use super::loans::Loans;
use super::mover::Mover;
use super::packer::Packer;
use super::reader::Reader;
use super::reclaimer::Reclaimer;
use super::sealer::Sealer;
use super::space::Space;
use super::write_buffer::WriteBuffer;
use super::writer::Writer;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::replica::Replicas;
use crate::stripe::{Fetcher, ReadCache};

pub struct Data {
    buffer: Arc<WriteBuffer>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    mover: Arc<Mover>,
    fetcher: Arc<Fetcher>,
    loans: Arc<Loans>,
    writer: Writer,
    sealer: Sealer,
    cleaner: Cleaner,
    packer: Packer,
    reader: Reader,
}

impl Data {
    pub fn open(catalog: &Arc<Catalog>, replicas: &Arc<Replicas>) -> Result<Data> {
        let (disks, tables, members) = (replicas.disks(), || catalog.clone(), || replicas.clone());
        let memory = catalog.geometry().memory();
        let fetcher = Arc::new(Fetcher::new(disks.clone(), memory.request_bytes()));
        let cache = Arc::new(ReadCache::new(fetcher.clone()));
        let loans = Arc::new(Loans::new(memory, cache.clone()));
        let recover = |view: &_| WriteBuffer::recover(view, loans.clone(), disks.runtime().clone());
        let buffer = Arc::new(catalog.read(recover)?);
        let reclaimer = Arc::new(Reclaimer::new(tables(), members(), buffer.clone()));
        let space = Arc::new(Space::new(
            tables(),
            members(),
            buffer.clone(),
            reclaimer.clone(),
        ));
        let mover = Arc::new(Mover::new(
            tables(),
            members(),
            buffer.clone(),
            space.clone(),
            reclaimer.clone(),
            cache.clone(),
        ));
        Ok(Data {
            writer: Writer::new(tables(), buffer.clone(), space.clone()),
            sealer: Sealer::new(
                tables(),
                members(),
                buffer.clone(),
                space.clone(),
                reclaimer.clone(),
            ),
            cleaner: Cleaner::new(members(), space.clone(), mover.clone()),
            packer: Packer::new(members(), space.clone(), mover.clone()),
            reader: Reader::new(
                tables(),
                members(),
                buffer.clone(),
                reclaimer.clone(),
                cache,
            ),
            buffer,
            space,
            reclaimer,
            mover,
            fetcher,
            loans,
        })
    }

    pub fn buffer(&self) -> &WriteBuffer {
        &self.buffer
    }

    pub fn writer(&self) -> &Writer {
        &self.writer
    }

    pub fn sealer(&self) -> &Sealer {
        &self.sealer
    }

    pub fn space(&self) -> &Space {
        &self.space
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    pub fn loans(&self) -> &Loans {
        &self.loans
    }

    pub fn mover(&self) -> &Mover {
        &self.mover
    }

    pub fn cleaner(&self) -> &Cleaner {
        &self.cleaner
    }

    pub fn packer(&self) -> &Packer {
        &self.packer
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }
}
