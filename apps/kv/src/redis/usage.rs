//! The store's own figures, which come through the log.

use crate::store::{Classes, Command, Reply, table::Op};

/// Those of one database that has keys.
pub(super) struct Database {
    pub number: i64,
    pub keys: i64,
    pub expiring: i64,
    /// In milliseconds.
    pub mean_life: i64,
}

pub(super) struct Usage {
    /// The version of the store that is in force.
    pub version: i64,
    pub memory: i64,
    pub capacity: i64,
    pub scripts: i64,
    pub script_bytes: i64,
    pub notified: Classes,
    pub databases: Vec<Database>,
}

impl Usage {
    pub fn question() -> Command {
        Command::from_words(Op::Usage, &[])
    }

    pub fn read(answer: Option<&Reply>) -> Option<Usage> {
        let Reply::Array(figures) = answer? else {
            return None;
        };
        let figures = figures.iter().map(|figure| match figure {
            Reply::Integer(figure) => Some(*figure),
            _ => None,
        });
        let mut figures: Vec<_> = figures.collect::<Option<_>>()?;
        // Version 0 gives the first four alone.
        if let [keys, expiring, _, _] = figures[..] {
            figures.extend([0, 0, 0, 0, 0, keys, expiring, 0]);
        }
        let (
            &[
                _,
                _,
                memory,
                capacity,
                version,
                scripts,
                script_bytes,
                notified,
            ],
            databases,
        ) = figures.split_first_chunk()?;
        let databases = (databases.as_chunks().0.iter())
            .map(|&[number, keys, expiring, mean_life]| Database {
                number,
                keys,
                expiring,
                mean_life,
            })
            .filter(|database| database.keys > 0)
            .collect();
        Some(Usage {
            version,
            memory,
            capacity,
            scripts,
            script_bytes,
            notified: Classes::from_bits(notified as u16),
            databases,
        })
    }
}
