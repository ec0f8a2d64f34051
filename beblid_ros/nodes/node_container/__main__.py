from beblid_ros.nodes.node_container import main

raise SystemExit(main())
