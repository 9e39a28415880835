preset: phaser
methods: [{scheme: czo}]
trials: 3
