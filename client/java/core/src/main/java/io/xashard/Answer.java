package io.xashard;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import com.google.gson.JsonParseException;
import com.google.gson.JsonParser;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;

/**
 * What a shard answered, or what stands in for an answer that did not come.
 *
 * @param resent whether an earlier copy of the request may have taken effect
 */
record Answer(JsonObject body, boolean resent) {
  private static final String UNAVAILABLE = "XAER_RMFAIL";

  static Answer parse(int status, String text) {
    String foreign = "HTTP " + status + " did not come from xashard: check the URL";
    try {
      if (!(JsonParser.parseString(text) instanceof JsonObject body)) {
        return unavailable(foreign, false);
      }
      // A replica's status is the one answer without a code.
      if (body.has("shard") && body.has("ready")) {
        body.addProperty("code", "XA_OK");
      }
      return body.has("code") ? new Answer(body, false) : unavailable(foreign, false);
    } catch (JsonParseException notJson) {
      return unavailable(foreign, false);
    }
  }

  static Answer unavailable(String message, boolean hadNoEffect) {
    Answer answer = failure(UNAVAILABLE, message);
    answer.body.addProperty("safe_to_retry", hadNoEffect);
    return answer;
  }

  static Answer interrupted() {
    return unavailable("the thread was interrupted, and the outcome is unknown", false);
  }

  static Answer unauthorized(String message) {
    return failure("UNAUTHORIZED", message);
  }

  private static Answer failure(String code, String message) {
    JsonObject body = new JsonObject();
    body.addProperty("code", code);
    body.addProperty("message", message);
    return new Answer(body, false);
  }

  /** The empty string for a field that is not there. */
  String text(String field) {
    JsonElement value = body.get(field);
    return value != null && value.isJsonPrimitive() ? value.getAsString() : "";
  }

  boolean is(String code) {
    return code.equals(text("code"));
  }

  boolean isSet(String flag) {
    return "true".equals(text(flag));
  }

  boolean isOk() {
    return is("XA_OK") || is("XA_RDONLY");
  }

  boolean isUnavailable() {
    return is(UNAVAILABLE);
  }

  boolean isUnknown() {
    return isUnavailable() && !isSet("safe_to_retry");
  }

  boolean isGone() {
    return is("XAER_NOTA");
  }

  boolean endedAs(String outcome) {
    return isGone() && outcome.equals(text("last_outcome"));
  }

  Answer orThrow() throws XashardException {
    if (isOk()) {
      return this;
    }
    int op = body.has("op") ? body.get("op").getAsInt() : -1;
    String owner = text("owner");
    throw new XashardException(errorCode(), describe(), op, owner.isEmpty() ? null : owner);
  }

  String describe() {
    return text("code") + ": " + text("message");
  }

  int errorCode() {
    return switch (text("code")) {
      case "XA_OK", "XA_RDONLY" -> XAResource.XA_OK;
      case "XAER_INVAL" -> XAException.XAER_INVAL;
      case "XAER_NOTA" -> XAException.XAER_NOTA;
      case "XAER_PROTO" -> XAException.XAER_PROTO;
      case "XAER_DUPID" -> XAException.XAER_DUPID;
      case "XA_RBINTEGRITY" -> XAException.XA_RBINTEGRITY;
      case "XA_RBDEADLOCK" -> XAException.XA_RBDEADLOCK;
      case "XA_RBTIMEOUT" -> XAException.XA_RBTIMEOUT;
      case "XA_RBROLLBACK" -> XAException.XA_RBROLLBACK;
      case "XA_HEURCOM" -> XAException.XA_HEURCOM;
      case "XA_HEURRB" -> XAException.XA_HEURRB;
      // A refused token too: managers try again after this code, and take the others as final.
      default -> XAException.XAER_RMFAIL;
    };
  }
}
