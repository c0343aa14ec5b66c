import java.util.HexFormat;
import java.util.Map;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.springframework.kafka.core.DefaultKafkaConsumerFactory;
import org.springframework.kafka.core.DefaultKafkaProducerFactory;
import org.springframework.kafka.core.KafkaTemplate;
import org.springframework.kafka.listener.ContainerProperties;
import org.springframework.kafka.listener.DeadLetterPublishingRecoverer;
import org.springframework.kafka.listener.DefaultErrorHandler;
import org.springframework.kafka.listener.KafkaMessageListenerContainer;
import org.springframework.kafka.listener.MessageListener;
import org.springframework.kafka.support.serializer.JacksonJsonDeserializer;
import org.springframework.kafka.support.serializer.JacksonJsonSerializer;
import org.springframework.util.backoff.FixedBackOff;

/**
 * Consumes refunds as bytes from one topic, and as JSON from another. Arguments: servers, the topic of bytes, the
 * answers' topic, the topic of JSON.
 */
public class RefundConsumer {
    /** It has fewer fields than the records do. */
    public record Refund(double amount) {}

    public static void main(String[] arguments) throws InterruptedException {
        Map<String, Object> producing = Map.of("bootstrap.servers", arguments[0]);
        Map<String, Object> consuming = Map.of(
                "bootstrap.servers", arguments[0], "group.id", arguments[1] + "-service", "auto.offset.reset", "earliest");
        var template = new KafkaTemplate<>(
                new DefaultKafkaProducerFactory<>(producing, new ByteArraySerializer(), new ByteArraySerializer()));
        consumeBytes(arguments, consuming, template);
        consumeJson(arguments, consuming, producing, template);
        Thread.currentThread().join();
    }

    /** Gives up on its first record, and answers every later one. */
    private static void consumeBytes(
            String[] arguments, Map<String, Object> consuming, KafkaTemplate<byte[], byte[]> template) {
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
    }

    /** Gives up on its first two records, whose letters hold a {@link Refund}, and answers every later one. */
    private static void consumeJson(
            String[] arguments,
            Map<String, Object> consuming,
            Map<String, Object> producing,
            KafkaTemplate<byte[], byte[]> answers) {
        var failuresLeft = new AtomicInteger(2);
        var properties = new ContainerProperties(arguments[3]);
        properties.setGroupId(arguments[3] + "-service");
        properties.setMessageListener((MessageListener<String, Refund>) record -> {
            if (failuresLeft.getAndDecrement() > 0) {
                throw new IllegalStateException("the provider is down");
            }
            answers.send(arguments[2], ("{\"id\": \"" + record.key() + "\"}").getBytes());
        });
        var deserializer = new JacksonJsonDeserializer<>(Refund.class, false);
        var container = new KafkaMessageListenerContainer<>(
                new DefaultKafkaConsumerFactory<String, Refund>(consuming, new StringDeserializer(), deserializer),
                properties);
        var letters = new KafkaTemplate<>(new DefaultKafkaProducerFactory<String, Refund>(
                producing, new StringSerializer(), new JacksonJsonSerializer<Refund>()));
        container.setCommonErrorHandler(
                new DefaultErrorHandler(new DeadLetterPublishingRecoverer(letters), new FixedBackOff(0, 0)));
        container.start();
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
