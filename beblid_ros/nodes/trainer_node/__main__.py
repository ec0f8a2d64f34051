from beblid_ros.nodes.trainer_node import main

raise SystemExit(main())
