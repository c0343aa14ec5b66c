# The timeout is shorter than most of the outages, so a monitor that judged by the clock would blame sagas for them.
version: 1
saga: payment
id: id
timeout: 3s
steps:
  - name: reserve
    started: {topic: commands, where: {say: reserve}}
    completed: {topic: replies, where: {say: reserved}}
    compensating: {topic: undoings, where: {say: release}}
    compensated: {topic: replies, where: {say: released}}
  - name: charge
    started: {topic: commands, where: {say: charge}}
    completed: {topic: replies, where: {say: charged}, result: receipt}
    failed: {topic: replies, where: {say: declined}}
  - name: ship
    started: {topic: commands, where: {say: ship}}
    completed: {topic: replies, where: {say: shipped}}
also: {topic: replies, where: {say: note, edition: [1]}}
dead_letters:
  - {topic: dead, format: wrapped, original_topic: topic, original_value: value, error: error}
