from beblid_ros.nodes.matcher_node import main

raise SystemExit(main())
