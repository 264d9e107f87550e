package api

import (
	"fmt"
	"hash/crc32"
	"strings"
	"sync"
)

// Slots is how many there are for the keys of sharded tables.
const Slots = 1024

// SlotOf hashes the key's tag, or the whole key if it has none.
func SlotOf(key string) int {
	_, rest, _ := strings.Cut(key, "{")
	if tag, _, closed := strings.Cut(rest, "}"); closed && tag != "" {
		key = tag
	}
	return int(crc32.ChecksumIEEE([]byte(key)) % Slots)
}

// TagOf gives a tag, with its braces, that puts a key in this slot.
func TagOf(slot int) string { return tags()[slot] }

var tags = sync.OnceValue(func() (tags [Slots]string) {
	for number, missing := 0, Slots; missing > 0; number++ {
		tag := fmt.Sprintf("{%05d}", number)
		if slot := SlotOf(tag); tags[slot] == "" {
			tags[slot] = tag
			missing--
		}
	}
	return tags
})

// Layout is what a shard says of the slots.
type Layout struct {
	Shards map[string]int
	Ranges map[string][][2]int
	Moving *struct{ Slots []int }
}

// Layout asks the shard of the replica at url.
func (c Client) Layout(url string) (layout Layout, err error) {
	err = c.Call("GET", url+"/v1/slots", nil, &layout)
	return layout, err
}

// Owners gives each slot's shard. The error is for a slot that has none, or several.
func (l Layout) Owners() (owners [Slots]string, err error) {
	var claims [Slots]int
	for shard, ranges := range l.Ranges {
		for _, span := range ranges {
			for slot := span[0]; slot <= span[1]; slot++ {
				owners[slot] = shard
				claims[slot]++
			}
		}
	}
	for slot, count := range claims {
		if count != 1 {
			return owners, fmt.Errorf("slot %d has %d owners in %v", slot, count, l.Ranges)
		}
	}
	return owners, nil
}
