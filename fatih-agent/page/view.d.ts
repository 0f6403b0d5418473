// The part of /view.json that the page reads. src/report/view.rs writes it.

/** Routers' names, in the direction of the traffic. */
type Path = string[];

interface Story {
  key: string;
  time: string;
  heading: string;
  sentences: string[];
  segments: Path[];
  detours: Path[];
}

interface View {
  now: string;
  routers: { name: string; id: string; agent: boolean }[];
  links: [number, number][];
  stories: Story[];
  events: Story[];
  status: {
    router: string;
    ready: boolean;
    coverage: number;
    k: number;
    summary: string;
    mode: string;
    problems: string[];
    suspicions: { reporter: string; kinds: string[] }[];
    suspects: { router: string; between: number }[];
    peers: { name: string; reachable: boolean }[];
    segments: { path: Path; state: string; reason?: string; sent: number; lost: number }[];
  };
}

interface Point {
  x: number;
  y: number;
}
