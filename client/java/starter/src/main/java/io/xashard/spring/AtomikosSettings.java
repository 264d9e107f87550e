package io.xashard.spring;

import com.atomikos.icatch.provider.ConfigProperties;
import java.net.InetAddress;
import java.net.UnknownHostException;
import org.springframework.core.env.Environment;

/** Refuses settings under which Atomikos would recover too little, or too much. */
final class AtomikosSettings {
  private static final String DEFAULT_LOG = "./";
  private static final String LOG_PROPERTY = "atomikos.properties.log-base-dir";
  private static final String NAME_PROPERTY = "atomikos.properties.transaction-manager-unique-name";
  /** Of two names that have this at their end and nowhere else, neither starts the other. */
  private static final String END = ".tm";

  private AtomikosSettings() {}

  static void check(ConfigProperties settings, Environment environment) {
    checkName(settings.getTmUniqueName());
    if (DEFAULT_LOG.equals(settings.getLogBaseDir())) {
      Recovery.requireLog(LOG_PROPERTY, environment);
    }
  }

  private static void checkName(String name) {
    if (name.equals(defaultName())) {
      throw new IllegalStateException(
          NAME_PROPERTY
              + " is not set, and its default changes with the IP address, which leaves branches"
              + " locked: give each instance its own, such as bank-1.tm, which stays the same"
              + " when it restarts");
    }
    if (!name.endsWith(END) || name.indexOf(END) != name.lastIndexOf(END)) {
      throw new IllegalStateException(
          NAME_PROPERTY
              + " is \""
              + name
              + "\", and Atomikos would roll back the commits of any program whose name starts"
              + " with that: give one that has .tm at its end and nowhere else");
    }
  }

  private static String defaultName() {
    try {
      return InetAddress.getLocalHost().getHostAddress() + END;
    } catch (UnknownHostException noAddress) {
      return "tm";
    }
  }
}
