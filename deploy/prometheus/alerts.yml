# Alert rules for Saga Monitor. docs/alerts.md has a runbook for each.
#
# They expect a scrape job named "saga-monitor" whose targets have the label `monitor_url`: the address at which
# people open the monitor. It starts each link, and tells two monitors apart.
#
# Every `web` replica reports the same figures, so replicas are merged with `max`, never added. A counter's growth
# is its value now less its lowest in the window. Unlike `increase`, that is exact while replicas come and go.
#
# A definition's `runbook` and the amounts are looked up by the annotations' templates. As labels they would be part
# of an alert's identity, and each change would notify again. A rule may read those above it, so keep their order.
groups:
  - name: saga-monitor-sagas
    rules:
      # While no replica answers, the last figures stand for 15 minutes: a restart must not resolve an alert.
      - record: state:saga_stuck_count:max
        expr: |
          max by (job, monitor_url, saga_type, state) (saga_stuck_count)
          or max by (job, monitor_url, saga_type, state) (last_over_time(saga_stuck_count[15m]))
      - record: state:saga_stuck_oldest_seconds:max
        expr: |
          max by (job, monitor_url, saga_type, state) (saga_stuck_oldest_seconds)
          or max by (job, monitor_url, saga_type, state) (last_over_time(saga_stuck_oldest_seconds[15m]))
      # A cause that no saga has may have no series, so `last_over_time` would bring back an incident that is over.
      # While no replica answers, this rule repeats its own last result, for as long as the stuck count stands.
      - record: cause:saga_stuck_steps:max
        expr: |
          max by (job, monitor_url, saga_type, step, cause, owner) (saga_stuck_steps)
          or (
            cause:saga_stuck_steps:max
            and on (job, monitor_url) state:saga_stuck_count:max
            unless on (job, monitor_url) saga_stuck_count
          )
      # Each replica's causes are added first, since two replicas may have been scraped before and after a cause changed.
      - record: step:saga_stuck_steps:max
        expr: |
          max by (job, monitor_url, saga_type, step, owner) (sum without (cause) (saga_stuck_steps))
          or sum without (cause) (cause:saga_stuck_steps:max)
      # The series with no `step` is the type's own.
      - record: step:saga_owner_info:max
        expr: |
          max by (job, monitor_url, saga_type, step, owner, runbook) (saga_owner_info)
          or (
            step:saga_owner_info:max
            and on (job, monitor_url) state:saga_stuck_count:max
            unless on (job, monitor_url) saga_stuck_count
          )
      - record: finding:saga_findings:growth15m
        expr: |
          max by (job, monitor_url, saga_type, finding) (saga_findings_total)
          - min by (job, monitor_url, saga_type, finding) (min_over_time(saga_findings_total[15m]))
      # The last line is for a monitor that is older than these rules, and does not say what is acknowledged.
      - record: finding:saga_findings_unacknowledged:max
        expr: |
          max by (job, monitor_url, saga_type, finding) (saga_findings_unacknowledged)
          or max by (job, monitor_url, saga_type, finding) (last_over_time(saga_findings_unacknowledged[15m]))
          or finding:saga_findings:growth15m
      - record: status:saga_dead_letters:max
        expr: |
          max by (job, monitor_url, saga_type, status) (saga_dead_letters)
          or max by (job, monitor_url, saga_type, status) (last_over_time(saga_dead_letters[15m]))
      - record: saga_type:saga_completed:growth15m
        expr: |
          max by (job, monitor_url, saga_type) (saga_completed_total)
          - min by (job, monitor_url, saga_type) (min_over_time(saga_completed_total[15m]))
      - record: saga_type:saga_ended:growth15m
        expr: |
          saga_type:saga_completed:growth15m
          + max by (job, monitor_url, saga_type) (saga_failed_total)
          - min by (job, monitor_url, saga_type) (min_over_time(saga_failed_total[15m]))
      - record: step:saga_step_failures:growth15m
        expr: |
          max by (job, monitor_url, saga_type, step) (saga_step_failures_total)
          - min by (job, monitor_url, saga_type, step) (min_over_time(saga_step_failures_total[15m]))
      - record: step:saga_step_answers:growth15m
        expr: |
          max by (job, monitor_url, saga_type, step) (saga_step_duration_seconds_count)
          - min by (job, monitor_url, saga_type, step) (min_over_time(saga_step_duration_seconds_count[15m]))
      - record: step:saga_step_over_objective:growth15m
        expr: |
          max by (job, monitor_url, saga_type, step, owner) (saga_step_over_objective_total)
          - ignoring (owner) group_left ()
          min by (job, monitor_url, saga_type, step) (min_over_time(saga_step_over_objective_total[15m]))
      # Exactly one series for each type, with its `owner` if it has one. An alert is multiplied by it to get that label.
      - record: saga_type:saga_owner:info
        expr: |
          topk by (job, monitor_url, saga_type) (1, group by (job, monitor_url, saga_type, owner) (step:saga_owner_info:max{step=""}))
          or ignoring (owner) group by (job, monitor_url, saga_type) (
            state:saga_stuck_count:max or status:saga_dead_letters:max or finding:saga_findings_unacknowledged:max
            or saga_started_total or saga_completed_total
          )

      - alert: SagaStuck
        expr: |
          (state:saga_stuck_count:max{state=~"started|pending"} > 0)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 30s
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} stuck going forward, in state {{ $labels.state }}
            {{- range $i, $sum := printf `max by (currency) (saga_stuck_amount{job=%q, monitor_url=%q, saga_type=%q, state=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.state | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. Held up:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&state={{ $labels.state }}&stuck=true'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagastuck{{ end }}

      - alert: SagaCompensationStuck
        expr: |
          (state:saga_stuck_count:max{state="compensating"} > 0 and state:saga_stuck_oldest_seconds:max > 10 * 60)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} stuck in a rollback
            {{- range $i, $sum := printf `max by (currency) (saga_stuck_amount{job=%q, monitor_url=%q, saga_type=%q, state=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.state | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. Held up:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&state=compensating&stuck=true'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagacompensationstuck{{ end }}

      # While the monitor cannot judge causes, these sagas turn `unknown`. That is no recovery, so for 15 minutes their
      # last count stands.
      - record: cause:saga_stuck_steps:stopped
        expr: |
          cause:saga_stuck_steps:max{cause=~"consumer_down|partition_blocked"} > 0
          or (
            cause:saga_stuck_steps:stopped <= ignoring (cause) group_left () cause:saga_stuck_steps:max{cause="unknown"}
            and max_over_time(cause:saga_stuck_steps:max[15m]) > 0
          )

      - alert: SagaConsumerDown
        expr: cause:saga_stuck_steps:stopped{cause="consumer_down"}
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} stuck at {{ $labels.step }}, whose consumer has stopped. Start it, and do not re-send
            {{- if not (printf `cause:saga_stuck_steps:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, cause=%q} > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step $labels.cause | query) }}. The cause cannot be confirmed now{{ end }}
            {{- range $i, $sum := printf `max by (currency) (saga_stuck_step_amount{job=%q, monitor_url=%q, saga_type=%q, step=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. Held up at this step:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: &stopped_link >-
            {{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&step={{ or $labels.step "," | urlquery }}&cause=
            {{- if printf `cause:saga_stuck_steps:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, cause=%q} > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step $labels.cause | query }}{{ $labels.cause }}{{ else }}unknown{{ end }}
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagaconsumerdown{{ end }}

      - alert: SagaPartitionBlocked
        expr: cause:saga_stuck_steps:stopped{cause="partition_blocked"}
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} stuck at {{ $labels.step }} on a blocked partition. Deal with its first record, and do not re-send
            {{- if not (printf `cause:saga_stuck_steps:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, cause=%q} > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step $labels.cause | query) }}. The cause cannot be confirmed now{{ end }}
            {{- range $i, $sum := printf `max by (currency) (saga_stuck_step_amount{job=%q, monitor_url=%q, saga_type=%q, step=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. Held up at this step:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: *stopped_link
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagapartitionblocked{{ end }}

      # The stuck sagas that those two alerts stand for. At the same step, that includes those whose cause is not
      # judged yet, of which a busy system always has some, and the backlog for 5 minutes after the fix.
      - record: cause:saga_stuck_steps:explained
        expr: |
          cause:saga_stuck_steps:max{cause=~"consumer_down|partition_blocked"} > 0
          or (
            cause:saga_stuck_steps:max{cause=~"consumer_lagging|unknown"} > 0
            and on (job, monitor_url, saga_type, step) (
              cause:saga_stuck_steps:stopped
              or last_over_time(ALERTS{alertname=~"SagaConsumerDown|SagaPartitionBlocked", alertstate="firing"}[5m])
            )
          )

      # This one is for Alertmanager, which mutes SagaStuck and SagaCompensationStuck on it and tells nobody. To mute
      # them on the two alerts above would also hide a refund that is stuck for another reason.
      - alert: SagaStuckExplained
        expr: |
          sum by (job, monitor_url, saga_type) (cause:saga_stuck_steps:explained)
          == sum by (job, monitor_url, saga_type) (cause:saga_stuck_steps:max)
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.saga_type }}: a stopped consumer or a blocked partition explains every stuck saga"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&stuck=true'
          runbook: docs/alerts.md#sagastuckexplained

      - record: cause:saga_stuck_steps:unexplained
        expr: max without (owner) (cause:saga_stuck_steps:max > 0 unless cause:saga_stuck_steps:explained)
      # Another `cause` label is another alert, and so another notification. So the cause that SagaStepStuck has now
      # yields only to one with more than twice the sagas that it had in the last 5 minutes, and never to `unknown`.
      - record: cause:saga_stuck_steps:announced
        expr: max by (job, monitor_url, saga_type, step, cause) (ALERTS{alertname="SagaStepStuck", cause!="unknown"})
      - record: cause:saga_stuck_steps:leading
        expr: |
          topk by (job, monitor_url, saga_type, step) (1,
            cause:saga_stuck_steps:announced / 2 + 2 * max without (owner) (max_over_time(cause:saga_stuck_steps:max[5m]))
            or cause:saga_stuck_steps:announced / 2
            or cause:saga_stuck_steps:unexplained{cause!="unknown"}
            or (cause:saga_stuck_steps:unexplained unless ignoring (cause) cause:saga_stuck_steps:announced)
          )
          and ignoring (cause) cause:saga_stuck_steps:unexplained

      # The offset stands in for `for: 30s`, which would start again at each change of cause.
      - alert: SagaStepStuck
        expr: |
          step:saga_stuck_steps:max + ignoring (owner, cause) group_left (cause) 0 * cause:saga_stuck_steps:leading > 0
          and on (job, monitor_url, saga_type, step) (
            cause:saga_stuck_steps:unexplained offset 30s or ALERTS{alertname="SagaStepStuck"}
          )
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} stuck {{ with $labels.step }}at {{ . }}{{ else }}before its end{{ end }}
            ({{ range $i, $cause := printf `cause:saga_stuck_steps:max{job=%q, monitor_url=%q, saga_type=%q, step=%q} > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query | sortByLabel "cause" }}
            {{- if $i }}, {{ end }}{{ .Value }} {{ .Labels.cause }}{{ end }})
            {{- range $i, $sum := printf `max by (currency) (saga_stuck_step_amount{job=%q, monitor_url=%q, saga_type=%q, step=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. Held up at this step:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&step={{ or $labels.step "," | urlquery }}&stuck=true'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagastepstuck{{ end }}

      # The p95 is over the objective exactly when more than 1 answer in 20 is. Fewer than 3 may be chance.
      - alert: SagaStepSlow
        expr: |
          step:saga_step_over_objective:growth15m / ignoring (owner) group_left () step:saga_step_answers:growth15m > 0.05
          and step:saga_step_over_objective:growth15m >= 3
          and ignoring (owner) step:saga_step_answers:growth15m >= 20
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $labels.step }} misses its objective
            {{- with printf `saga_step_objective_seconds{job=%q, monitor_url=%q, saga_type=%q, step=%q}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }} of {{ . | first | value | humanizeDuration }}{{ end }}:
            {{ $value | humanizePercentage }} of its answers took longer lately
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/types/{{ $labels.saga_type | urlquery }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagastepslow{{ end }}

      # Under 40 outcomes, two failures would be enough to fire.
      - alert: SagaCompletionRateLow
        expr: |
          (saga_type:saga_completed:growth15m / saga_type:saga_ended:growth15m < 0.95 and saga_type:saga_ended:growth15m >= 40)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.saga_type }}: only {{ $value | humanizePercentage }} of the sagas that ended lately completed"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&state=failed'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagacompletionratelow{{ end }}

      - alert: SagaDeadLetterWaiting
        expr: |
          (status:saga_dead_letters:max{status="open"} > 0)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} dead-lettered and waiting for a person
            {{- range $i, $sum := printf `max by (currency) (saga_amount_at_risk{job=%q, monitor_url=%q, saga_type=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. At risk in this type:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/dead-letters?status=open&type={{ $labels.saga_type | urlquery }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagadeadletterwaiting{{ end }}

      - alert: SagaDeadLetterPoisoned
        expr: |
          (status:saga_dead_letters:max{status="poisoned"} > 0)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} dead-lettered with no automatic retry left
            {{- range $i, $sum := printf `max by (currency) (saga_amount_at_risk{job=%q, monitor_url=%q, saga_type=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. At risk in this type:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/dead-letters?status=poisoned&type={{ $labels.saga_type | urlquery }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagadeadletterpoisoned{{ end }}

      - alert: SagaRetryUnconfirmed
        expr: |
          (status:saga_dead_letters:max{status="unconfirmed"} > 0)
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.saga_type }}: {{ $value }} retried with no answer from the step
            {{- range $i, $sum := printf `max by (currency) (saga_amount_at_risk{job=%q, monitor_url=%q, saga_type=%q}) > 0`
            $labels.job $labels.monitor_url $labels.saga_type | query | sortByLabel "currency" }}
            {{- if $i }},{{ else }}. At risk in this type:{{ end }} {{ .Labels.currency }} {{ printf "%.2f" .Value }}{{ end }}
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/dead-letters?status=unconfirmed&type={{ $labels.saga_type | urlquery }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagaretryunconfirmed{{ end }}

      # A record that is still unread may clear a finding. So while the monitor is behind, an alert begins only for one
      # that was counted, which is done once all its topics are read.
      - record: finding:saga_findings_unacknowledged:settled
        expr: |
          finding:saga_findings_unacknowledged:max > 0
          and on (job, monitor_url, saga_type, finding) (
            finding:saga_findings:growth15m > 0
            or ALERTS{alertname="SagaNewFinding", alertstate="firing"}
            or finding:saga_findings_unacknowledged:max unless on (job, monitor_url) saga_monitor_ready == 0
          )

      # Money may have moved twice.
      - alert: SagaNewFinding
        expr: |
          finding:saga_findings_unacknowledged:settled{finding=~"duplicate_step|duplicate_compensation"}
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 30s
        labels:
          severity: critical
        annotations: &finding_annotations
          summary: "{{ $labels.saga_type }}: {{ $value }} newly found with {{ $labels.finding }}"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/findings?type={{ $labels.saga_type | urlquery }}&finding={{ $labels.finding }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#saganewfinding{{ end }}

      - alert: SagaNewFinding
        expr: |
          finding:saga_findings_unacknowledged:settled{finding!~"duplicate_step|duplicate_compensation"}
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 30s
        labels:
          severity: warning
        annotations: *finding_annotations

      # At 100 starts in 6 hours, half an hour holds 8 on average: none at all is hardly chance.
      - alert: SagaTrafficStopped
        expr: |
          (
            max by (job, monitor_url, saga_type) (saga_started_total)
            - min by (job, monitor_url, saga_type) (min_over_time(saga_started_total[30m])) == 0
            and
            max by (job, monitor_url, saga_type) (saga_started_total)
            - min by (job, monitor_url, saga_type) (min_over_time(saga_started_total[6h])) >= 100
          )
          * on (job, monitor_url, saga_type) group_left (owner) saga_type:saga_owner:info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.saga_type }}: no saga has started for half an hour"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/types/{{ $labels.saga_type | urlquery }}'
          runbook: >-
            {{ with printf `step:saga_owner_info:max{job=%q, monitor_url=%q, saga_type=%q, step=%q, runbook!=""}`
            $labels.job $labels.monitor_url $labels.saga_type $labels.step | query }}
            {{- . | first | label "runbook" }}{{ else }}docs/alerts.md#sagatrafficstopped{{ end }}

      # The steps that have a stuck alert, or had one so lately that the 15-minute rates still show it.
      - record: cause:saga_step_alerts:last20m
        expr: max by (job, monitor_url, saga_type, step, cause) (last_over_time(ALERTS{alertname=~"SagaStepStuck|SagaConsumerDown|SagaPartitionBlocked", alertstate="firing"}[20m]))
      # Slowness and failures that begin within half an hour of a step's stuck alert are that incident, for as long as
      # they last. An alert that has stood for longer explains nothing new.
      - record: step:saga_incident:present
        expr: |
          max without (cause) (cause:saga_step_alerts:last20m unless cause:saga_step_alerts:last20m offset 30m)
          or (
            step:saga_incident:present
            and ignoring (cause) cause:saga_step_alerts:last20m
            and on (job, monitor_url, saga_type) ALERTS{alertname=~"SagaStepSlow|SagaCompletionRateLow"}
          )

      # Each of these finds an alert that repeats what another has said, and `explains` names it.
      - record: explains:saga_alerts:repeated
        labels: {explains: SagaStepSlow}
        expr: step:saga_incident:present and on (job, monitor_url, saga_type, step) ALERTS{alertname="SagaStepSlow"}
      # Unless the other steps' failures would be enough to fire it.
      - record: explains:saga_alerts:repeated
        labels: {explains: SagaCompletionRateLow}
        expr: |
          max without (step) (step:saga_incident:present)
          and on (job, monitor_url, saga_type) ALERTS{alertname="SagaCompletionRateLow"}
          unless sum without (step) (step:saga_step_failures:growth15m unless step:saga_incident:present)
          > 0.05 * saga_type:saga_ended:growth15m
      # As many sagas are stuck on a letter as there are letters that have waited for 5 minutes.
      - record: explains:saga_alerts:repeated
        labels: {explains: SagaDeadLetterWaiting}
        expr: |
          sum by (job, monitor_url, saga_type) (
            cause:saga_stuck_steps:max{cause="dead_lettered"} and on (job, monitor_url, saga_type, step, cause) ALERTS{alertname="SagaStepStuck"}
          )
          >= sum without (status) (min_over_time(status:saga_dead_letters:max{status=~"open|retrying|unconfirmed|poisoned"}[5m]))
          and on (job, monitor_url, saga_type) ALERTS{alertname="SagaDeadLetterWaiting"}
      # Every stuck saga of the type has a letter, and as many letters are poisoned, which has paged already.
      - record: explains:saga_alerts:repeated
        labels: {explains: SagaCompensationStuck}
        expr: |
          sum by (job, monitor_url, saga_type) (cause:saga_stuck_steps:max{cause="dead_lettered"})
          == sum by (job, monitor_url, saga_type) (cause:saga_stuck_steps:max)
          <= sum without (status) (status:saga_dead_letters:max{status="poisoned"})
          and on (job, monitor_url, saga_type) state:saga_stuck_count:max{state="compensating"} > 0
      # The gap between one step alert and the next, such as while a backlog drains.
      - record: explains:saga_alerts:repeated
        labels: {explains: SagaStuck}
        expr: |
          max by (job, monitor_url, saga_type) (last_over_time(ALERTS{alertname=~"SagaStepStuck|SagaConsumerDown|SagaPartitionBlocked", alertstate="firing"}[6m]))
          and on (job, monitor_url, saga_type) ALERTS{alertname="SagaStuck"}
          unless on (job, monitor_url, saga_type) ALERTS{alertname=~"SagaStepStuck|SagaConsumerDown|SagaPartitionBlocked", alertstate="firing"}

      # Like SagaStuckExplained, this one is for Alertmanager, and goes to nobody.
      - alert: SagaAlertExplained
        expr: explains:saga_alerts:repeated
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.saga_type }}: {{ $labels.explains }} repeats an alert that was sent already"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/sagas?type={{ $labels.saga_type | urlquery }}&stuck=true'
          runbook: docs/alerts.md#sagaalertexplained

  - name: saga-monitor-itself
    rules:
      - alert: SagaMonitorDown
        expr: max by (job, monitor_url) (up{job="saga-monitor"}) == 0 or absent(up{job="saga-monitor"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Prometheus can scrape no replica of Saga Monitor, so nothing watches the sagas
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitordown

      - alert: SagaMonitorKafkaUnreachable
        expr: max by (job, monitor_url) (saga_monitor_kafka_up) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Saga Monitor is not reading from Kafka, so it notices no new fault
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitorkafkaunreachable

      # Keep `for` shorter than that of the rate and silence alerts, which Alertmanager holds back on this one.
      - alert: SagaMonitorBehind
        expr: max by (job, monitor_url) (saga_monitor_ready) == 0
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: Saga Monitor is behind its topics, so it notices faults late
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitorbehind

      - alert: SagaMonitorCannotSend
        expr: |
          max by (job, monitor_url) (saga_monitor_outbox_oldest_seconds) > 2 * 60
          or
          max by (job, monitor_url) (saga_monitor_send_failures_total)
          - min by (job, monitor_url) (min_over_time(saga_monitor_send_failures_total[15m])) > 0
        labels:
          severity: critical
        annotations:
          summary: Retries that were asked for are not reaching Kafka
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitorcannotsend

      - alert: SagaMonitorUnreadableRecords
        expr: |
          max by (job, monitor_url, topic) (saga_monitor_records_total{outcome="unreadable"})
          - min by (job, monitor_url, topic) (min_over_time(saga_monitor_records_total{outcome="unreadable"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.topic }}: {{ $value }} set aside as unreadable"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitorunreadablerecords

      - alert: SagaMonitorRecordsLost
        expr: |
          max by (job, monitor_url, topic) (saga_monitor_gap_records_total)
          - min by (job, monitor_url, topic) (min_over_time(saga_monitor_gap_records_total[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.topic }}: {{ $value }} removed by Kafka before the monitor read them"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/health'
          runbook: docs/alerts.md#sagamonitorrecordslost

      - alert: SagaTypeNotFollowed
        expr: max by (job, monitor_url, saga_type) (saga_monitor_retired_type_traffic) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.saga_type }}: retired, but its topics still have traffic"
          dashboard_url: '{{ or $labels.monitor_url "http://localhost:8000" }}/definitions'
          runbook: docs/alerts.md#sagatypenotfollowed
