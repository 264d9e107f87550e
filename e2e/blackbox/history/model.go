package history

import (
	"fmt"

	"github.com/anishathalye/porcupine"
)

type state [Keys]int64

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(before, input, _ any) (bool, any) {
		values, transaction := before.(state), input.(Transaction)
		for key, value := range transaction.Reads {
			if values[key] != value {
				return false, before
			}
		}
		for key, value := range transaction.Writes {
			values[key] = value
		}
		return true, values
	},
	DescribeOperation: func(input, _ any) string {
		t := input.(Transaction)
		return fmt.Sprintf("read %v, write %v via %s: %s", t.Reads, t.Writes, t.Via, t.Outcome)
	},
}
