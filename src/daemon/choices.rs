//! What `set` changes and `get` shows: the settings of the pool, and those of directories.

use crate::catalog::settings::{self, Setting};
use crate::catalog::{FileLayout, Transaction, arranging, inodes, progress, stripes};
use crate::error::Result;
use crate::format::rows::{ROOT, Time};
use crate::fs::Fs;
use crate::ids::{Dated, Ino, StripeId};
use crate::pool::{Flush, Pool};
use crate::reasons::Refusal;

fn set_for_pool(pool: &Pool, txn: &mut Transaction, setting: Setting, value: &str) -> Result<()> {
    settings::set(txn, setting, value);
    if setting != Setting::Groups {
        return Ok(());
    }
    progress::start_rebalance(txn)?;
    let (groups, slots) = (
        settings::groups(txn)?,
        Vec::from_iter(pool.roster().active().map(|it| it.slot)),
    );
    match groups
        .iter()
        .flat_map(|it| it.1)
        .find(|it| !slots.contains(it))
    {
        Some(&slot) => Err(Refusal::NoSuchSlot { slot, slots }.into()),
        None => Ok(()),
    }
}

fn set_layout(
    txn: &mut Transaction,
    dir: Ino,
    layout: Option<FileLayout>,
    next: StripeId,
) -> Result<()> {
    if Dated::of(dir).is_some() {
        return Err(Refusal::NotForSnapshots.into());
    } else if inodes::get(txn, dir)?.directory.is_none() {
        return Err(Refusal::NotForFiles(FileLayout::SETTING.to_owned()).into());
    }
    inodes::edit(txn, dir, |_, inode| {
        inode.ctime = Time::now();
        Ok(())
    })?;

    arranging::set_layout(txn, dir, layout, next)
}

/// Makes all of the changes, durably, or none.
pub fn set(fs: &Fs, ino: Ino, changes: &[(String, String)]) -> Result<()> {
    let pool = fs.pool();
    let change = |txn: &mut Transaction, unsealed| {
        for (name, value) in changes {
            let bad = || Refusal::BadSetting {
                name: name.clone(),
                value: value.clone(),
            };
            match Setting::named(name) {
                None if name == FileLayout::SETTING => set_layout(
                    txn,
                    ino,
                    (value != "inherit")
                        .then(|| FileLayout::named(value.as_bytes()).ok_or_else(bad))
                        .transpose()?,
                    unsealed,
                )?,
                None => return Err(Refusal::NoSuchSetting(name.clone()).into()),
                Some(_) if ino != ROOT => {
                    return Err(Refusal::NotForDirectories(name.clone()).into());
                }
                Some(setting) => {
                    set_for_pool(pool, txn, setting, &setting.check(value).ok_or_else(bad)?)?
                }
            }
        }
        Ok(())
    };
    if changes.iter().all(|it| Setting::named(&it.0).is_some()) {
        pool.change(|txn| change(txn, StripeId::MIN))?;
    } else {
        fs.change_of_settings(|| {
            // A walk that is under way would overwrite the start of the new one.
            let _lock = pool.data().reclaimer().lock_blocks();
            let last = pool.read(stripes::last_id)?;
            let unsealed = pool.data().buffer().look(|it| it.stripes().min());
            pool.change(|txn| change(txn, unsealed.unwrap_or(last)))
        })?;
    }
    pool.commit(Flush::Changes)
}

/// The name and the value of each setting that holds for a file.
pub fn get(pool: &Pool, ino: Ino) -> Result<Vec<(&'static str, String)>> {
    pool.read(|view| {
        let of_pool = Setting::ALL.map(|it| Ok((it.name(), settings::get(view, it)?)));
        let layout =
            FileLayout::of(view, ino).map(|it| (FileLayout::SETTING, it.name().to_owned()));
        of_pool.into_iter().chain([layout]).collect()
    })
}
