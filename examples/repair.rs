//! Encodes a stripe, decodes it from k blocks, and repairs lost blocks step by step, counting the
//! bytes that helpers read and the bytes that would cross a network.
//!
//! Run it with `cargo run --example repair`.

use regenfs::code::{Code, CodeError, CodeKind, CodeRequest, CodeSpec, Message};

const SUB_BLOCK: usize = 4096;

fn main() -> Result<(), CodeError> {
    demonstrate(CodeKind::Rs, 6, 6, &[0])?;
    demonstrate(CodeKind::PmRbt, 6, 6, &[0])?;
    demonstrate(CodeKind::PmMsr, 6, 6, &[0])?;
    demonstrate(CodeKind::Clay, 4, 2, &[0])?;
    demonstrate(CodeKind::Butterfly, 4, 2, &[5])?;
    demonstrate(CodeKind::Beehive, 4, 6, &[0, 4, 9])
}

fn demonstrate(kind: CodeKind, k: usize, r: usize, lost: &[usize]) -> Result<(), CodeError> {
    let mut request = CodeRequest::new(k, r);
    request.kind = Some(kind);
    request.newcomers = (lost.len() > 1).then_some(lost.len());
    let code = Code::new(&CodeSpec::choose(&request)?)?;

    let data: Vec<u8> = (0..=250)
        .cycle()
        .take(code.data_sub_blocks() * SUB_BLOCK)
        .collect();
    let blocks = code.encode(&data)?;

    // Any k blocks give the data back; here, the last k.
    let last_k: Vec<Option<&[u8]>> = (0..code.n())
        .map(|i| (i >= r).then_some(&blocks[i][..]))
        .collect();
    assert!(code.decode(&last_k)? == data);

    // Each helper reads some of its sub-blocks and sends messages to the newcomers.
    let repair = code.repair(lost, &vec![true; code.n()])?;
    let mut network: Vec<Message> = Vec::new();
    let mut bytes_read = 0;
    for helper in repair.helpers() {
        let read = |index: &usize| &blocks[helper][index % code.alpha() * SUB_BLOCK..][..SUB_BLOCK];
        let sub_blocks: Vec<&[u8]> = repair.reads(helper).iter().map(read).collect();
        bytes_read += sub_blocks.len() * SUB_BLOCK;
        network.extend(repair.help(helper, &sub_blocks)?);
    }

    // The newcomers exchange messages, and then each has all it needs.
    for &newcomer in lost {
        network.extend(repair.exchange(newcomer, &network)?);
    }
    for &newcomer in lost {
        assert!(repair.finish(newcomer, &network)? == blocks[newcomer]);
    }

    let bytes_sent: usize = network.iter().map(|message| message.bytes.len()).sum();
    let [read, sent] = [bytes_read, bytes_sent].map(|bytes| bytes as f64 / blocks[0].len() as f64);
    println!(
        "{:<23} read {read:5.2} blocks and sent {sent:.2} to repair {lost:?}",
        code.spec()
    );
    Ok(())
}
