package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.util.HexFormat;
import java.util.Random;
import org.junit.jupiter.api.Test;

class BranchIdTest {
  @Test
  void readsPlainPartsHexPartsAndDefaults() {
    assertEquals(new BranchId("6162", "", 1), BranchId.parse("ab"));
    assertEquals(new BranchId("6162", "63", 1), BranchId.parse("ab,c"));
    assertEquals(new BranchId("00ff", "", 131077), BranchId.parse("0x00ff,,131077"));
    assertEquals(new BranchId("61", "2c", -2), BranchId.parse("a,0x2c,-2"));
  }

  @Test
  void anyXidReadsBackFromItsText() {
    Random random = new Random(1);
    for (int round = 0; round < 1000; round++) {
      BranchId xid = new BranchId(part(random, 1), part(random, 0), random.nextInt());
      assertEquals(xid, BranchId.parse(xid.toString()));
      assertEquals(xid, BranchId.of(xid));
    }
  }

  private static String part(Random random, int shortest) {
    byte[] bytes = new byte[random.nextInt(shortest, 65)];
    random.nextBytes(bytes);
    return HexFormat.of().formatHex(bytes);
  }
}
