package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	chartWidth, plotLeft, plotRight, plotTop = 820, 370, 740, 80
	barPitch, jobGap                         = 18, 14
	winColour, lossColour                    = "#2b6cb0", "#dd6b20"
)

// chart draws each ratio of rates as a bar from 1, on a logarithmic scale.
func chart(all []comparison) string {
	all = slices.DeleteFunc(slices.Clone(all), func(c comparison) bool { return c.fastestPeer() == nil })
	lowest, highest := -1.0, 1.0
	for _, c := range all {
		lowest = min(lowest, math.Floor(math.Log2(slices.Min(c.rateRatios()))))
		highest = max(highest, math.Ceil(math.Log2(slices.Max(c.rateRatios()))))
	}
	x := func(ratio float64) float64 {
		return plotLeft + (math.Log2(ratio)-lowest)/(highest-lowest)*(plotRight-plotLeft)
	}
	var bars, grid strings.Builder
	y := plotTop - jobGap
	for i, c := range all {
		if i == 0 || all[i-1].job.name != c.job.name {
			y += jobGap
			fmt.Fprintf(&bars, `<text x="16" y="%d" font-weight="bold">%s</text>`+"\n", y+11, c.job.title)
		}
		turns, colour := c.rateRatios(), winColour
		ratio := turns.median()
		if ratio < 1 {
			colour = lossColour
		}
		fmt.Fprintf(&bars, `<text x="230" y="%d">%s</text>`, y+11, c.setting)
		fmt.Fprintf(&bars, `<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/>`, x(min(ratio, 1)), y, math.Abs(x(ratio)-x(1)), colour)
		fmt.Fprintf(&bars, `<path d="M%.1f %dH%.1f" stroke="#111" stroke-width="1.5"/>`, x(slices.Min(turns)), y+7, x(slices.Max(turns)))
		fmt.Fprintf(&bars, `<text x="%.1f" y="%d">%s×</text>`+"\n", x(max(slices.Max(turns), 1))+6, y+11, rounded(ratio))
		y += barPitch
	}
	for power := lowest; power <= highest; power++ {
		ratio, colour, label := math.Exp2(power), "#ddd", fmt.Sprint(math.Exp2(power), "×")
		if power == 0 {
			colour = "#111"
		} else if power < 0 {
			label = fmt.Sprint("1/", 1/ratio)
		}
		fmt.Fprintf(&grid, `<path d="M%.1f %dV%d" stroke="%s"/>`, x(ratio), plotTop-6, y+2, colour)
		fmt.Fprintf(&grid, `<text x="%.1f" y="%d" text-anchor="middle">%s</text>`+"\n", x(ratio), y+18, label)
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12" fill="#111">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="16" y="28" font-size="16" font-weight="bold">xashard's rate beside the faster peer's</text>
<text x="16" y="48" fill="#555">Left of 1×, a peer wins. A bar is the median of the turns, and a line their range. The scale is logarithmic.</text>
%s%s</svg>
`, chartWidth, y+32, &grid, &bars)
}
