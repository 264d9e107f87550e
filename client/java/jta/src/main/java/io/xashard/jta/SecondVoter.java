package io.xashard.jta;

import com.atomikos.icatch.Participant;
import java.util.Map;

/**
 * A participant with no work, which makes Atomikos prepare a shard that is alone in a transaction.
 * Otherwise it logs the commit before the shard has voted.
 */
enum SecondVoter implements Participant {
  INSTANCE;

  @Override
  public int prepare() {
    return READ_ONLY;
  }

  @Override
  public void commit(boolean onePhase) {}

  @Override
  public void rollback() {}

  @Override
  public void forget() {}

  @Override
  public void setCascadeList(Map<String, Integer> participants) {}

  @Override
  public void setGlobalSiblingCount(int count) {}

  @Override
  public String getURI() {
    return null;
  }

  @Override
  public String getResourceName() {
    return null;
  }
}
