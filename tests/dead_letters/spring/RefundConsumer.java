import java.util.HexFormat;
import java.util.Map;
import java.util.concurrent.atomic.AtomicBoolean;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.springframework.kafka.core.DefaultKafkaConsumerFactory;
import org.springframework.kafka.core.DefaultKafkaProducerFactory;
import org.springframework.kafka.core.KafkaTemplate;
import org.springframework.kafka.listener.ContainerProperties;
import org.springframework.kafka.listener.DeadLetterPublishingRecoverer;
import org.springframework.kafka.listener.DefaultErrorHandler;
import org.springframework.kafka.listener.KafkaMessageListenerContainer;
import org.springframework.kafka.listener.MessageListener;
import org.springframework.util.backoff.FixedBackOff;

/** Gives up on its first record, and answers every later one. Arguments: servers, topic, the answers' topic. */
public class RefundConsumer {
    public static void main(String[] arguments) throws InterruptedException {
        Map<String, Object> producing = Map.of("bootstrap.servers", arguments[0]);
        Map<String, Object> consuming = Map.of(
                "bootstrap.servers", arguments[0], "group.id", arguments[1] + "-service", "auto.offset.reset", "earliest");
        var template = new KafkaTemplate<>(
                new DefaultKafkaProducerFactory<>(producing, new ByteArraySerializer(), new ByteArraySerializer()));
        var down = new AtomicBoolean(true);
        var properties = new ContainerProperties(arguments[1]);
        properties.setMessageListener((MessageListener<byte[], byte[]>) record -> {
            System.out.println(describe(record));
            if (down.getAndSet(false)) {
                throw new IllegalStateException("the provider is down");
            }
            template.send(arguments[2], record.value());
        });
        var container = new KafkaMessageListenerContainer<>(
                new DefaultKafkaConsumerFactory<>(consuming, new ByteArrayDeserializer(), new ByteArrayDeserializer()),
                properties);
        container.setCommonErrorHandler(
                new DefaultErrorHandler(new DeadLetterPublishingRecoverer(template), new FixedBackOff(0, 0)));
        container.start();
        Thread.currentThread().join();
    }

    private static String describe(ConsumerRecord<byte[], byte[]> record) {
        var line = new StringBuilder("GOT " + record.partition() + " " + hex(record.key()) + " " + hex(record.value()));
        for (Header header : record.headers()) {
            line.append(" ").append(header.key()).append("=").append(hex(header.value()));
        }
        return line.toString();
    }

    private static String hex(byte[] bytes) {
        return bytes == null ? "null" : HexFormat.of().formatHex(bytes);
    }
}
