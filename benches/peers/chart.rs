//! The ratios as SVG bars on a logarithmic scale, which grow from 1 to either side.

use crate::common::figures::Ratio;

const ROW: f64 = 24.0;
const TOP: f64 = 44.0;
const ONE: f64 = 500.0;
const DOUBLING: f64 = 70.0;

pub fn draw(ratios: &[Ratio]) -> String {
    let x = |ratio: f64| ONE + DOUBLING * ratio.clamp(0.3, 16.0).log2();
    let height = TOP + ROW * ratios.len() as f64 + 8.0;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="840" height="{height}" font-family="sans-serif" font-size="13">
<rect width="840" height="{height}" fill="white"/>
<text x="8" y="20">Speed ratios; higher is better.</text>
"#
    );
    for tick in [0.5, 1.0, 2.0, 4.0, 8.0, 16.0] {
        svg += &format!(
            "<path d=\"M{0} {TOP}V{height}\" stroke=\"#ccc\"/><text x=\"{0}\" y=\"38\" text-anchor=\"middle\">{tick}</text>\n",
            x(tick)
        );
    }
    for (row, Ratio { label, value, .. }) in ratios.iter().enumerate() {
        let y = TOP + ROW * (row as f64 + 0.5);
        let (line, end, figure) = (y + 4.0, x(*value), x(value.max(1.0)) + 6.0);
        svg += &format!(
            r##"<text x="8" y="{line}">{label}</text><path d="M{ONE} {y}H{end:.1}" stroke="#2b6cb0" stroke-width="14"/><text x="{figure:.1}" y="{line}">{value:.2}</text>
"##
        );
    }
    svg + "</svg>\n"
}
