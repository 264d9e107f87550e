package load

import (
	"math"
	"math/rand/v2"
	"slices"
)

// YCSB's. Go's own generator takes only exponents above 1.
const zipfExponent = 0.99

// Zipf holds, for each rank, the weight of all ranks up to it.
type Zipf []float64

// NewZipf draws from the keys 0 to keys-1.
func NewZipf(keys int) Zipf {
	z, sum := make(Zipf, keys), 0.0
	for rank := range z {
		sum += math.Pow(float64(rank+1), -zipfExponent)
		z[rank] = sum
	}
	return z
}

// Key is most often 0. The other frequent keys are scattered, so that they share no page.
func (z Zipf) Key() int {
	const prime = 2_654_435_761
	rank, _ := slices.BinarySearch(z, rand.Float64()*z[len(z)-1])
	return rank * prime % len(z)
}
