//! The ratios as SVG bars on a logarithmic scale, which grow from 1 to either side.

use crate::figures::Ratio;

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
<text x="8" y="20">Speed ratios; higher is better. Black marks are targets.</text>
"#
    );
    for tick in [0.5, 1.0, 2.0, 4.0, 8.0, 16.0] {
        svg += &format!(
            "<path d=\"M{0} {TOP}V{height}\" stroke=\"#ccc\"/><text x=\"{0}\" y=\"38\" text-anchor=\"middle\">{tick}</text>\n",
            x(tick)
        );
    }
    for (
        row,
        Ratio {
            label,
            value,
            target,
        },
    ) in ratios.iter().enumerate()
    {
        let y = TOP + ROW * (row as f64 + 0.5);
        let colour = if target.is_some_and(|target| *value < target) {
            "#c05621"
        } else {
            "#2b6cb0"
        };
        svg += &format!(
            "<text x=\"8\" y=\"{}\">{label}</text><path d=\"M{ONE} {y}H{:.1}\" stroke=\"{colour}\" stroke-width=\"14\"/>",
            y + 4.0,
            x(*value)
        );
        svg.extend(target.map(|target| {
            format!(
                "<path d=\"M{:.1} {}v20\" stroke=\"black\" stroke-width=\"2\"/>",
                x(target),
                y - 10.0
            )
        }));
        svg += &format!(
            "<text x=\"{:.1}\" y=\"{}\">{value:.2}</text>\n",
            x(value.max(target.unwrap_or(1.0)).max(1.0)) + 6.0,
            y + 4.0
        );
    }
    svg + "</svg>\n"
}
