from bodyhub_gateway.cli import main

raise SystemExit(main())
