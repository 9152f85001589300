//! ISA-L's Reed-Solomon on a Cauchy matrix, with its tables prepared outside the timed part.

use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix};
use regenfs::gf::Matrix;

/// A matrix that ISA-L is ready to apply.
pub struct Coder {
    matrix: Matrix,
    tables: Vec<u8>,
}

fn generator(k: usize, r: usize) -> Matrix {
    let mut cells = vec![0; (k + r) * k];
    // SAFETY: the buffer holds the k + r rows of k entries that the call writes.
    unsafe { gf_gen_cauchy1_matrix(cells.as_mut_ptr(), (k + r) as i32, k as i32) };
    Matrix::from_fn(k + r, k, |i, j| cells[i * k + j])
}

impl Coder {
    /// Makes the r parity blocks from the k data blocks.
    pub fn encoder(k: usize, r: usize) -> Self {
        let generator = generator(k, r);
        Self::new(Matrix::from_fn(r, k, |i, j| generator[k + i][j]))
    }

    /// Makes block 0 from blocks 1 to k.
    pub fn repairer(k: usize, r: usize) -> Self {
        let generator = generator(k, r);
        let survivors = Matrix::from_fn(k, k, |i, j| generator[1 + i][j]);
        let inverse = survivors.inverse().expect("a Cauchy code is MDS");
        Self::new(Matrix::from_fn(1, k, |_, j| inverse[0][j]))
    }

    fn new(matrix: Matrix) -> Self {
        let (rows, k) = (matrix.rows(), matrix.columns());
        let mut cells: Vec<u8> = (0..rows).flat_map(|row| matrix[row].to_vec()).collect();
        let mut tables = vec![0; 32 * k * rows];
        // SAFETY: there are k · rows cells, and 32 bytes of table for each.
        unsafe {
            ec_init_tables(
                k as i32,
                rows as i32,
                cells.as_mut_ptr(),
                tables.as_mut_ptr(),
            )
        };
        Self { matrix, tables }
    }

    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// Returns a closure that computes `outputs` from `inputs` at each call.
    pub fn bind<'a>(
        &'a self,
        inputs: &'a [&[u8]],
        outputs: &'a mut [&mut [u8]],
    ) -> impl FnMut() + 'a {
        let (rows, k, len) = (self.matrix.rows(), self.matrix.columns(), inputs[0].len());
        assert_eq!((inputs.len(), outputs.len()), (k, rows));
        assert!(inputs.iter().all(|b| b.len() == len) && outputs.iter().all(|b| b.len() == len));
        let len = i32::try_from(len).expect("blocks are below 2 GiB");
        let mut sources: Vec<*mut u8> = inputs.iter().map(|b| b.as_ptr().cast_mut()).collect();
        let mut targets: Vec<*mut u8> = outputs.iter_mut().map(|b| b.as_mut_ptr()).collect();
        move || {
            let tables = self.tables.as_ptr().cast_mut();
            // SAFETY: the counts and lengths were checked, the buffers are borrowed for as long as
            // the closure lives, and ISA-L writes only to the targets.
            unsafe {
                ec_encode_data(
                    len,
                    k as i32,
                    rows as i32,
                    tables,
                    sources.as_mut_ptr(),
                    targets.as_mut_ptr(),
                )
            }
        }
    }
}
