// The parts of the HTTP API that the console reads. `make lint` checks the scripts against them.

interface Problem { code: string; message: string; line?: number }

interface Ticket {
  id: string; state: string; workload: string; org: string; user: string; label: string;
  nodes: { name: string; slots: number }[];
  position?: number; reason?: string; estimated_wait?: string;
  created_at: string; started_at?: string; ended_at?: string;
  progress?: { fraction: number; rows_scanned: number; bytes_scanned: number };
  message?: string; error?: Problem; result_count?: number; result_url?: string;
}

interface TicketPage { tickets: Ticket[]; next_page_token?: string; remaining: number; warnings: string[] }

interface Explanation {
  state: string; workload: string; classification: string; nodes: string[];
  reason?: string; position?: number; estimated_wait?: string;
  holders: { workload: string; org: string; user: string; queries: number; slots: number; since: string }[];
  other_holders: number;
  remedy?: { advice: string; sql: string };
}

interface NodeStatus {
  name: string; state: string; role_group: string; slots_total: number; slots_used: number; overdraft: number;
  cpu_cores: number; memory_bytes: number; too_small_for: string[];
  lanes: { workloads: string[]; slots_total: number; slots_used: number }[];
}

interface WorkloadStatus {
  name: string; parent: string; running: number; queued: number; slots_used: number; slot_limit: number; concurrency_limit: number;
}

interface Status {
  cluster: string; arbiter: string; slots_total: number; slots_used: number; policy_version: number; warnings: string[];
  nodes: NodeStatus[]; workloads: WorkloadStatus[];
  leaders: { name: string; http_address: string; connected: boolean }[];
}

interface Sample { at: string; queued: number; started: number; rejected: number; mean_wait: string; max_wait: string }
interface Activity { samples: Sample[]; warnings: string[] }

type Limit = 'max_concurrent_queries' | 'max_concurrent_queries_per_org' | 'max_concurrent_queries_per_user' | 'max_waiting_queries'
  | 'max_waiting_queries_per_org' | 'queue_timeout_ms' | 'max_queries_per_second' | 'max_slot_share' | 'priority' | 'weight';

interface Workload extends Partial<Record<Limit, number>> {
  name: string; parent?: string; locked?: boolean; bypass?: boolean; engine_settings?: Record<string, string>;
  for?: Record<string, Partial<Record<Limit, number>>>;
}

interface Policy { workloads: Workload[]; resources?: { name: string; operations: string[] }[] }
interface PolicyVersion { version: number; source: string; author: string; note: string; changed_at?: string }
interface PolicyDocument extends PolicyVersion { policy: Policy; text: string; warnings: string[] }
interface PolicyChange { version: number; changed: boolean; diff: string[]; warnings: string[] }

/** Each route's reply, by its method and path below /v1/. */
interface Replies {
  'GET status': Status;
  'GET activity': Activity;
  'GET tickets': TicketPage;
  'GET tickets/{id}/explain': Explanation;
  'DELETE tickets/{id}': Ticket;
  'GET policy': PolicyDocument;
  'PUT policy': PolicyChange;
  'GET policy/history': { versions: PolicyVersion[] };
  'POST policy/rollback': PolicyChange;
}
