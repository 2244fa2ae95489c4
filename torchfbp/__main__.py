from torchfbp.cli import main

raise SystemExit(main())
