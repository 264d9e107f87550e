package io.xashard;

import com.atomikos.icatch.config.Configuration;
import org.junit.jupiter.api.AfterAll;

class AtomikosStarterIT extends StarterCases {
  AtomikosStarterIT() {
    super(Manager.ATOMIKOS);
  }

  /** It would wait five minutes for the transaction whose end it could not log. */
  @AfterAll
  void forceShutdown() {
    Configuration.shutdown(true);
  }
}
