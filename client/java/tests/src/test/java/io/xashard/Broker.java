package io.xashard;

import jakarta.jms.JMSContext;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.QueueBrowser;
import java.util.ArrayList;
import java.util.Collections;
import java.util.Enumeration;
import java.util.List;
import org.apache.activemq.artemis.core.config.impl.ConfigurationImpl;
import org.apache.activemq.artemis.core.server.embedded.EmbeddedActiveMQ;
import org.apache.activemq.artemis.jms.client.ActiveMQConnectionFactory;

/** An Artemis broker on loopback. It runs in the test's JVM, and so outlives those it kills. */
final class Broker {
  static final String QUEUE = "orders";
  static final String URL = Servers.url(Servers.BROKER).replace("http", "tcp");

  private final EmbeddedActiveMQ server = new EmbeddedActiveMQ();

  Broker() throws Exception {
    server.setConfiguration(
        new ConfigurationImpl()
            .setPersistenceEnabled(false)
            .setSecurityEnabled(false)
            .setJMXManagementEnabled(false)
            .addAcceptorConfiguration("tcp", URL));
    server.start();
  }

  /** The bodies of the committed messages, sorted. */
  List<String> messages() throws JMSException {
    try (ActiveMQConnectionFactory factory = new ActiveMQConnectionFactory(URL);
        JMSContext context = factory.createContext();
        QueueBrowser browser = context.createBrowser(context.createQueue(QUEUE))) {
      List<String> bodies = new ArrayList<>();
      for (Enumeration<?> all = browser.getEnumeration(); all.hasMoreElements(); ) {
        bodies.add(((Message) all.nextElement()).getBody(String.class));
      }
      Collections.sort(bodies);
      return bodies;
    }
  }

  int prepared() {
    return server.getActiveMQServer().getResourceManager().getPreparedTransactions().size();
  }

  void stop() throws Exception {
    server.stop();
  }
}
