//! Taking in a stream.
//!
//! Programs are shown a nameless snapshot while its records change the live files. With the last
//! record those become the new snapshot, and are shown. Giving up is a rollback.

use std::sync::Arc;

use super::commands::{self, Evict};
use super::sender::Progress;
use crate::catalog::{Delta, View, inodes, names, snapshots, xattrs};
use crate::error::{Error, Result, Stopped, refuse};
use crate::format::rows::{ROOT, Time};
use crate::format::snapshots::{Receipt, Transition};
use crate::format::stream::{Decoder, Header, INOS, Position, Record, Token};
use crate::fs::{Exclusive, Fs, is_of_the_file, is_valid_name};
use crate::ids::{Dated, Ino};
use crate::pool::Flush;
use crate::reasons::{BadStream, ReadOnly};

pub struct Receiver {
    fs: Arc<Fs>,
    decoder: Decoder,
    /// From the first record to the last.
    running: Option<Running>,
    progress: Progress,
}

struct Running {
    exclusive: Exclusive,
    /// An earlier try has applied the records up to here.
    applied: Position,
    last: Position,
    last_ino: Ino,
}

fn invalid<T>(why: &'static str) -> Result<T> {
    Err(Error::BadStream(BadStream::Invalid(why)))
}

fn token(
    Receipt {
        snapshot,
        base,
        position,
        ..
    }: Receipt,
) -> Token {
    Token {
        ids: (snapshot.id, base),
        position,
    }
}

/// Refuses a stream that does not begin with the files as programs see them.
fn check_base(view: &View, Header { snapshot, base, .. }: &Header) -> Result<()> {
    let (all, shown) = (snapshots::all(view)?, view.era().shown);
    let with_id = |id| all.iter().find(|(_, it)| it.identity.id == id);
    if let Some((_, same)) = with_id(snapshot.id) {
        refuse!(AlreadyReceived(same.identity.name.to_vec()));
    } else if snapshots::find(view, &snapshot.name)?.is_some() {
        refuse!(ReceiverHasTheName(snapshot.name.to_vec()));
    }
    match base
        .as_ref()
        .map(|base| (with_id(base.id), base.name.to_vec()))
    {
        None if all.is_empty()
            && names::list(view, Dated::number_in(ROOT, shown), 0, 1)?.is_empty() =>
        {
            Ok(())
        }
        None => refuse!(ReceiverNotEmpty),
        Some((None, name)) => refuse!(BaseMissing(name)),
        Some((Some(&(old, _)), name))
            if (Delta {
                old: Some(old),
                new: shown,
            })
            .is_noticeable(view)? =>
        {
            refuse!(BaseChanged(name))
        }
        Some(_) => Ok(()),
    }
}

impl Receiver {
    pub fn new(fs: Arc<Fs>) -> Receiver {
        Receiver {
            fs,
            decoder: Decoder::default(),
            running: None,
            progress: Progress::default(),
        }
    }

    /// What resumes the stream of which a part has arrived.
    pub fn token(view: &View) -> Result<Option<String>> {
        Ok(commands::receipt(view)?.map(|it| token(it).to_text()))
    }

    /// Takes the next bytes, of which there are none at the end. After an error, it is of no further use.
    pub fn feed(&mut self, bytes: &[u8], evict: Evict<'_>) -> Result<Progress> {
        self.decoder.push(bytes);
        let mut taken = Ok(());
        while taken.is_ok() && !self.progress.is_complete {
            taken = match self.decoder.next_record() {
                Ok(Some(record)) => self.take(record, evict),
                Ok(None) if bytes.is_empty() => Err(Error::BadStream(BadStream::Truncated)),
                Ok(None) => break,
                Err(problem) => Err(Error::BadStream(problem)),
            };
        }
        taken
            .map(|()| self.progress)
            .map_err(|error| self.stop(error))
    }

    /// Keeps what has arrived, unless the rest could not be trusted either.
    fn stop(&mut self, error: Error) -> Error {
        let Some(_running) = self.running.take() else {
            return error;
        };
        let is_hopeless = matches!(error, Error::BadStream(BadStream::Invalid(_)));
        // If either fails, the next change or the next mount goes on from what is there.
        let _ = is_hopeless.then(|| self.fs.transitions().give_up_receiving());
        let _ = self.fs.pool().commit(Flush::Changes);
        let token = self.fs.pool().read(Receiver::token).ok().flatten();
        Error::Stopped(Box::new(Stopped {
            cause: error,
            token: token.filter(|_| !is_hopeless),
        }))
    }

    fn take(&mut self, record: Record, evict: Evict<'_>) -> Result<()> {
        let Some(running) = &mut self.running else {
            return match record {
                Record::Begin(header) => self.begin(header).map(|it| self.running = Some(it)),
                _ => invalid("it has no header"),
            };
        };
        let position = record.position();
        if position <= running.last {
            return invalid("its records are out of order");
        } else if let Record::Data { bytes, .. } = &record {
            self.progress.done_bytes = self.progress.done_bytes.saturating_add(bytes.len() as u64);
        }
        running.last = position;
        let last_ino = running.last_ino;
        match record {
            Record::End => self.finish(last_ino, evict),
            _ if running.last <= running.applied => Ok(()),
            _ => self.fs.transitions().replay(&running.exclusive, &record),
        }
    }

    fn begin(&mut self, header: Header) -> Result<Running> {
        let (fs, pool) = (&self.fs, self.fs.pool());
        if !is_valid_name(&header.snapshot.name) {
            return invalid("its snapshot has a bad name");
        } else if header.last_ino >= INOS {
            return invalid("a file's number is out of range");
        }
        self.progress.total_bytes = header.data_bytes;
        pool.membership().check_writable()?;
        let exclusive = fs.transitions().exclude(ReadOnly::Receiving)?;
        fs.transitions().finish_rollback()?;
        let base = header.base.as_ref().map(|it| it.id);
        let earlier = pool
            .read(commands::receipt)?
            .filter(|it| (&it.snapshot, it.base) == (&header.snapshot, base));
        let (is_resumed, applied) = (
            earlier.is_some(),
            earlier.map(|it| it.position).unwrap_or_default(),
        );
        if !is_resumed {
            pool.read(|view| check_base(view, &header))?;
        }
        if header.after > applied {
            refuse!(NothingToResume);
        } else if !is_resumed {
            fs.transitions().give_up_receiving()?;
            fs.free_orphans();
            pool.committer().change_between_writes(|txn| {
                // The stream may bring a file with the number of one of those.
                if !inodes::orphans(txn)?.is_empty() {
                    refuse!(DeletedFilesInUse);
                }
                let shown =
                    snapshots::create(txn, commands::identity(pool, b"", Time::now()), false)?;
                let receipt = Receipt {
                    snapshot: header.snapshot.clone(),
                    base,
                    position: Position::Begin,
                    unnamed: 0,
                };
                snapshots::begin_transition(txn, shown, &Transition::Receive(receipt));
                for (name, _) in xattrs::all(txn, ROOT)? {
                    if base.is_none() && is_of_the_file(&name) {
                        xattrs::remove(txn, ROOT, &name);
                    }
                }
                Ok(())
            })?;
        }
        Ok(Running {
            exclusive,
            applied,
            last: header.after,
            last_ino: header.last_ino,
        })
    }

    fn finish(&mut self, last_ino: Ino, evict: Evict<'_>) -> Result<()> {
        let pool = self.fs.pool();
        let lock = pool.data().reclaimer().lock_blocks();
        let (shown, before) = pool.committer().change_between_writes(|txn| {
            let (Some(receipt), Some(shown)) = (commands::receipt(txn)?, txn.era().shown) else {
                return Err(Error::Corrupt("a stream's progress is lost".to_owned()));
            };
            if receipt.unnamed > 0 {
                return invalid("it leaves files without a name");
            }
            let before = View::clone(txn);
            snapshots::end_transition(txn)?;
            // Or a file that is made here and sent back could take the number of an earlier one there.
            inodes::skip_to(txn, last_ino)?;
            snapshots::create(txn, receipt.snapshot, false).map(|_| (shown, before))
        })?;
        let (_running, committed) = (self.running.take(), pool.commit(Flush::Changes));
        self.progress.is_complete = true;
        commands::evict_changes(&self.fs, (&before, &lock), shown, evict).and(committed)
    }
}
