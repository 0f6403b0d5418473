//! A file's bytes, decompressed if its content calls for it.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{Receiver, sync_channel},
    },
    thread,
};

/// More than a bzip2 block. Undoing a block in one go keeps its tables in the processor's cache.
const CHUNK: u64 = 2 << 20;
const CUT: &str = "the compressed data ends early";

pub(super) type Reader = Box<dyn Read + Send>;

/// Given `progress`, it counts the bytes taken from disk there and decompresses ahead, on a thread
/// of its own. Without, it does no more than is asked, which suits a look at the start.
pub(super) fn open(path: &Path, progress: Option<Arc<AtomicU64>>) -> io::Result<Reader> {
    let ahead = progress.is_some();
    let counted = Counted(File::open(path)?, progress.unwrap_or_default());
    let mut file = BufReader::with_capacity(1 << 16, counted);
    // A plain file begins with a time, which may well start with "BZh".
    let decoder: Reader = match file.fill_buf()? {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', _, 0x31 | 0x17, ..] => {
            Box::new(bzip2::bufread::MultiBzDecoder::new(file))
        }
        _ => return Ok(Box::new(file)),
    };
    Ok(if ahead { Box::new(Ahead::spawn(Strict(decoder))?) } else { Box::new(Strict(decoder)) })
}

pub(super) fn is_cut_short(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::UnexpectedEof || error.to_string() == CUT
}

struct Counted(File, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Between two records the parser takes an early end of compressed data for the end of the file.
struct Strict(Reader);

impl Read for Strict {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other(CUT),
            _ => error,
        })
    }
}

struct Ahead {
    chunk: Cursor<Vec<u8>>,
    chunks: Receiver<io::Result<Vec<u8>>>,
}

impl Ahead {
    fn spawn(mut decoder: Strict) -> io::Result<Self> {
        let (sender, chunks) = sync_channel(0);
        thread::Builder::new().spawn(move || {
            loop {
                let mut chunk = Vec::with_capacity(CHUNK as usize);
                let outcome = decoder.by_ref().take(CHUNK).read_to_end(&mut chunk);
                // What came before an error is delivered before it. A failed send means that
                // the reader has gone.
                let last = chunk.is_empty() || sender.send(Ok(chunk)).is_err();
                match outcome {
                    Err(error) => return drop(sender.send(Err(error))),
                    Ok(_) if last => return,
                    Ok(_) => {}
                }
            }
        })?;
        Ok(Self { chunk: Cursor::default(), chunks })
    }
}

impl Read for Ahead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.fill_buf()?.is_empty()
            && let Ok(chunk) = self.chunks.recv()
        {
            self.chunk = Cursor::new(chunk?);
        }
        self.chunk.read(buffer)
    }
}
