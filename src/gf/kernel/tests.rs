//! The scalar kernel against the definition, and every other kernel against the scalar one.

use super::*;
use crate::gf::mul;

/// Runs one pass on outputs that start `skew` bytes into a line, checking the bytes around them.
fn run(
    kernel: Kernel,
    inputs: &[&[u8]],
    coefficients: &[u8],
    skew: usize,
    stream: bool,
) -> Vec<Vec<u8>> {
    const GUARD: u8 = 0xA5;
    let (len, targets) = (inputs[0].len(), coefficients.len() / inputs.len());
    let pass = Pass::new(
        (0..inputs.len() as u32).map(Slot::Input).collect(),
        (0..targets as u32).map(Slot::Output).collect(),
        coefficients.to_vec(),
        |t| t % 3 != 1,
    );
    let place = |buffer: &[u8]| {
        let start = buffer.as_ptr().addr().wrapping_neg() % LINE + LINE + skew;
        start..start + len
    };
    let mut buffers = vec![vec![GUARD; len + 4 * LINE]; targets];
    let mut outputs: Vec<&mut [u8]> = Vec::new();
    for buffer in &mut buffers {
        let range = place(buffer);
        outputs.push(&mut buffer[range]);
    }
    Workspace::new(kernel, inputs, &mut outputs, 0, len).run(&[pass], 0..len, stream);
    for buffer in &mut buffers {
        let range = place(buffer);
        let output: Vec<u8> = buffer.drain(range).collect();
        assert!(
            buffer.iter().all(|&byte| byte == GUARD),
            "{} wrote out of bounds",
            kernel.name()
        );
        *buffer = output;
    }
    buffers
}

#[test]
fn every_kernel_knows_every_product() {
    let bytes: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::supported() {
        for c in 0..=255 {
            let expected: Vec<u8> = bytes.iter().map(|&byte| mul(c, byte)).collect();
            assert_eq!(
                run(kernel, &[&bytes], &[c], 0, false),
                [expected],
                "{}",
                kernel.name()
            );
        }
    }
}

#[test]
fn every_kernel_matches_scalar_on_every_shape_length_and_alignment() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut kernels = Kernel::supported();
    let scalar = kernels.pop().unwrap();
    assert_eq!(scalar.name(), "scalar");
    kernels.extend(plain::KERNELS);
    for targets in 1..=MAX_TARGETS {
        for sources in [1, 2, 3, 6, 17] {
            for len in [0, 1, 15, 16, 33, 63, 64, 65, 128, 255, 256, 511, 1000, 4096] {
                let data: Vec<u8> = (0..sources * (len + 1)).map(|_| rng.u8(..)).collect();
                let inputs: Vec<&[u8]> = data.chunks(len + 1).map(|chunk| &chunk[1..]).collect();
                let range = [0..=255, 0..=255, 0..=1, 1..=1][rng.usize(..4)].clone();
                // Ones for the first source and the first target together take a shorter path.
                let (first_source, first_target) = (rng.bool(), rng.bool());
                let one = |i| first_source && i < targets || first_target && i % targets == 0;
                let coefficients: Vec<u8> = (0..sources * targets)
                    .map(|i| if one(i) { 1 } else { rng.u8(range.clone()) })
                    .collect();
                let expected = run(scalar, &inputs, &coefficients, 0, false);
                for (t, output) in expected.iter().enumerate() {
                    let term =
                        |s: usize, i: usize| mul(coefficients[s * targets + t], inputs[s][i]);
                    assert!(
                        (0..len)
                            .all(|i| output[i] == (0..sources).fold(0, |sum, s| sum ^ term(s, i)))
                    );
                }
                for &kernel in &kernels {
                    for (skew, stream) in [(0, false), (0, true), (rng.usize(1..LINE), true)] {
                        let outputs = run(kernel, &inputs, &coefficients, skew, stream);
                        assert_eq!(outputs, expected, "{} {sources}x{targets}", kernel.name());
                    }
                }
            }
        }
    }
}

#[test]
#[should_panic(expected = "a pass writes an input")]
fn a_pass_cannot_write_an_input() {
    Pass::new(vec![Slot::Input(0)], vec![Slot::Input(1)], vec![1], |_| {
        true
    });
}
