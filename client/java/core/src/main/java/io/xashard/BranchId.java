package io.xashard;

import java.nio.charset.StandardCharsets;
import java.util.HexFormat;
import javax.transaction.xa.Xid;

/** An XID that compares by value. The gtrid and bqual are held in hex. */
record BranchId(String gtrid, String bqual, int format) implements Xid {
  private static final HexFormat HEX = HexFormat.of();
  private static final int DEFAULT_FORMAT = 1;

  static BranchId of(Xid xid) {
    byte[] bqual = xid.getBranchQualifier();
    return new BranchId(
        HEX.formatHex(xid.getGlobalTransactionId()),
        bqual == null ? "" : HEX.formatHex(bqual),
        xid.getFormatId());
  }

  /** Reads {@code GTRID[,BQUAL[,FORMAT]]} as a shard prints it. */
  static BranchId parse(String text) {
    String[] parts = text.split(",", -1);
    return new BranchId(
        hexOf(parts[0]),
        parts.length > 1 ? hexOf(parts[1]) : "",
        parts.length > 2 ? Integer.parseInt(parts[2]) : DEFAULT_FORMAT);
  }

  private static String hexOf(String part) {
    return part.startsWith("0x")
        ? part.substring(2)
        : HEX.formatHex(part.getBytes(StandardCharsets.US_ASCII));
  }

  @Override
  public int getFormatId() {
    return format;
  }

  @Override
  public byte[] getGlobalTransactionId() {
    return HEX.parseHex(gtrid);
  }

  @Override
  public byte[] getBranchQualifier() {
    return HEX.parseHex(bqual);
  }

  /** The text that URLs and the command line take. */
  @Override
  public String toString() {
    return "0x" + gtrid + (bqual.isEmpty() ? "," : ",0x" + bqual) + "," + format;
  }
}
