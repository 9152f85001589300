//! Files that lie whole on one disk.

mod library;
mod sleep;
mod together;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;

use crate::support::{KIB, MIB, Pool, noise, regenfs};

/// Films, albums and photos. Each has the length, and is noise from the seed.
#[derive(Default)]
pub struct Library(pub BTreeMap<String, (u64, usize)>);

impl Pool {
    pub fn set_layout(&self, dir: &str, layout: &str) {
        fs::create_dir_all(self.path(dir)).unwrap();
        regenfs(&[&"set", &self.path(dir), &format!("layout={layout}")]).ok();
    }

    /// The slots of the disks whose block files hold bytes of a file.
    pub fn slots_of(&self, name: &str) -> BTreeSet<usize> {
        self.ranges_of(name)
            .iter()
            .map(|it| it["slot"].as_u64().unwrap() as usize)
            .collect()
    }

    fn block_bytes(&self) -> usize {
        let status = self.status();
        let paths = status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| PathBuf::from(it["path"].as_str().unwrap()));
        let disks = paths.map(|path| self.disks.iter().position(|it| *it == path).unwrap());
        disks
            .flat_map(|it| self.block_files(it))
            .flat_map(|it| it.metadata())
            .map(|it| it.len() as usize)
            .sum()
    }
}

impl Library {
    /// About 8 MiB for each of `films`, below `media`.
    pub fn put_in(pool: &Pool, films: usize) -> Library {
        let (mut library, mut rng) = (Library::default(), fastrand::Rng::with_seed(7));
        for number in 0..films {
            library.put(
                pool,
                &format!("media/films/{number}.mkv"),
                rng.usize(2 * MIB..9 * MIB),
            );
            for track in 0..6 {
                library.put(
                    pool,
                    &format!("media/music/{number}/{track}.flac"),
                    rng.usize(100 * KIB..400 * KIB),
                );
            }
            for photo in 0..8 {
                library.put(
                    pool,
                    &format!("media/photos/{}/{number}-{photo}.jpg", number / 3),
                    rng.usize(20 * KIB..200 * KIB),
                );
            }
        }
        library
    }

    pub fn put(&mut self, pool: &Pool, name: &str, len: usize) {
        let seed = fastrand::Rng::with_seed(
            name.bytes()
                .fold(len as u64, |all, it| all.rotate_left(5) ^ u64::from(it)),
        )
        .u64(..);
        fs::create_dir_all(pool.path(name).parent().unwrap()).unwrap();
        fs::write(pool.path(name), noise(seed, len)).unwrap();
        self.0.insert(name.to_owned(), (seed, len));
    }

    pub fn bytes_of(&self, name: &str) -> Vec<u8> {
        noise(self.0[name].0, self.0[name].1)
    }

    fn delete_a_third(&mut self, pool: &Pool) {
        let mut rng = fastrand::Rng::with_seed(3);
        self.0.retain(|name, _| {
            rng.u8(..3) > 0 || fs::remove_file(pool.path(name)).map(|()| false).unwrap()
        });
    }

    fn len(&self) -> usize {
        self.0.values().map(|it| it.1).sum()
    }

    /// Reads every file, and returns its one slot.
    #[track_caller]
    pub fn assert_whole(&self, pool: &Pool) -> BTreeMap<String, usize> {
        let home = |name: &String| {
            assert!(
                fs::read(pool.path(name)).unwrap() == self.bytes_of(name),
                "{name} has changed"
            );
            let slots = pool.slots_of(name);
            assert_eq!(slots.len(), 1, "{name} lies on {slots:?}");
            (name.clone(), *slots.first().unwrap())
        };
        self.0.keys().map(home).collect()
    }

    /// The blocks, as a multiple of n/k times the data.
    fn overhead(&self, pool: &Pool, [data, parity]: [usize; 2]) -> f64 {
        (pool.block_bytes() * data) as f64 / (self.len() * (data + parity)) as f64
    }
}

/// A 4+2 pool with an arranged library.
pub fn arranged(pool: Pool, films: usize) -> (Pool, Library) {
    pool.set_layout("media", "whole");
    let library = Library::put_in(&pool, films);
    pool.run("arrange", &[]).ok();
    (pool, library)
}
